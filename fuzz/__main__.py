"""Coverage-guided fuzzing, in memory: `python -m fuzz TARGET [libFuzzer's flags]`.

A run lasts a minute unless -max_total_time says otherwise. An input that fails is saved as
crash-* in the current directory; give that file after the target to repeat it.
"""

import argparse
import sys
from pathlib import Path

try:
    import atheris
except ImportError:
    sys.exit("fuzzing needs atheris: pip install -e '.[dev,fuzz]'")

with atheris.instrument_imports(include=["pimd"]):
    from fuzz.targets import TARGETS

parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
parser.add_argument("target", choices=TARGETS)
parser.add_argument("flags", nargs=argparse.REMAINDER)
args = parser.parse_args()
check, seeds = TARGETS[args.target]

corpus = []
if all(flag.startswith("-") for flag in args.flags):
    # libFuzzer ends the process itself, so the corpus is one that the next run builds on.
    folder = Path.home() / ".cache" / "pimd" / "fuzz" / args.target
    folder.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (folder / f"seed-{number}").write_bytes(seed)
    corpus.append(str(folder))
atheris.Setup([sys.argv[0], "-max_total_time=60", "-timeout=20", *args.flags, *corpus], check)
atheris.Fuzz()
