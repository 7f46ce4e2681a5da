"""`pimd dissector`: the Wireshark dissector for the extensions' messages.

The module `generator` writes the dissector's Lua source. The dissector for the bundled extensions
is committed as pimd/dissector.lua, and scripts/build-dissector regenerates it. A dissector that
includes a user's extension is generated when the user asks for it.
"""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from pimd.cli.dissector.generator import generate
from pimd.config.errors import InputError
from pimd.extensions import catalog

BUNDLED = Path(__file__).parents[2] / "dissector.lua"


def path(extensions: Sequence[str] = (), output: Path | None = None) -> Path:
    """Return the path of a dissector that also includes `extensions`, which are module names.

    It is written to `output`, or else to the user's cache. With neither argument, nothing is
    written, and the result is the bundled dissector.
    """
    if not extensions and output is None:
        return BUNDLED
    source = generate(catalog.load(*extensions)).encode()
    try:
        if output is not None:
            output.write_bytes(source)
            return output
        # The name depends on the content, so that two sets of extensions never share a file.
        output = _cache_folder() / f"dissector-{hashlib.sha256(source).hexdigest()[:12]}.lua"
        output.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        temporary = output.with_suffix(f".{os.getpid()}")
        temporary.write_bytes(source)
        return temporary.replace(output)
    except OSError as error:
        cause = f"cannot write the dissector: {error.strerror}; name another file with --output"
        raise InputError(cause, str(output)) from None


def _cache_folder() -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (cache if cache.is_absolute() else Path.home() / ".cache") / "pimd" / "dissectors"
