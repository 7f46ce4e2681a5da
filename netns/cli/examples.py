"""`pimlab examples`, which lists or copies the example labs.

The first line of each example's file is a comment, which the list shows as its description.
"""

import argparse
import shlex

from netns.cli.labs import Commands, add_command
from netns.errors import LabError
from pimd.config.errors import suggestion


def register(commands: Commands) -> None:
    parser = add_command(commands, "examples", "list the example labs, or copy one to a file")
    parser.add_argument("example", metavar="NAME", nargs="?")
    parser.add_argument("file", metavar="FILE", nargs="?", help="default: NAME.yaml; - prints it")
    parser.set_defaults(run=_examples)


def _examples(arguments: argparse.Namespace) -> int:
    from netns.report.text import table
    from netns.topology.file import EXAMPLES, examples

    texts = {name: (EXAMPLES / f"{name}.yaml").read_text("utf-8") for name in examples()}
    name = arguments.example
    if name is None:
        rows = [[name, text.splitlines()[0].removeprefix("# ")] for name, text in texts.items()]
        print(table(["example", "what it shows"], rows))
        return 0
    if name not in texts:
        hint = suggestion(name, list(texts)) or "; `pimlab examples` lists them"
        raise LabError(f"{name}: no such example{hint}")
    path = arguments.file or f"{name}.yaml"
    if path == "-":
        print(texts[name], end="")
        return 0
    try:
        with open(path, "x", encoding="utf-8") as file:
            file.write(texts[name])
    except FileExistsError:
        raise LabError(f"{path} exists already; give another file name after {name}") from None
    print(f"wrote {path}; try `pimlab run {shlex.quote(path)} --sim`")
    return 0
