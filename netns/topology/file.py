"""Loads a lab from a file, text or dict, into a plan with its steps and expectations.

Everything is validated here, before anything is built. docs/lab-files.md describes the keys.
"""

import os
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

from msgspec import Struct

from netns.errors import LabError
from netns.topology import dual_stack, expectations, network, settings, steps
from netns.topology.document import MAX_BYTES, Document
from netns.topology.plan import Metric, Plan, Unicast
from netns.topology.reader import Reader, Time
from pimd.config.errors import InputError, KeyPath, suggestion
from pimd.config.text import read_text
from pimd.wire.address import Address, format_address

EXAMPLES = Path(__file__).parent.parent / "examples"


@dataclass(slots=True)
class Scenario:
    """A loaded lab file: its network, its steps and its expectations."""

    plan: Plan
    steps: "list[steps.Step]" = field(default_factory=list)  # in the order of their times
    expect: list[expectations.Expectation] = field(default_factory=list)


LabSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Scenario


class _Routing(Struct, frozen=True, kw_only=True):
    """The schema of a lab file's `routing` section."""

    metric: Metric = "cost"
    convergence: Time = 0.0
    ecmp: bool = False


class _File(Struct, frozen=True, kw_only=True):
    """The schema of a lab file's top level. Other modules validate the fields of type Any."""

    name: str | None = None
    routers: Any
    hosts: Any = None
    links: tuple[Any, ...] = ()
    rp: Any = None
    bsr: Any = None
    roots: dict[str, Any] = {}
    igp: Literal["static", "ospf"] = "static"
    routing: _Routing = _Routing()
    linux_defaults: bool = False
    config: dict[str, Any] = {}
    steps: tuple[Any, ...] = ()
    expect: tuple[Any, ...] = ()


def examples() -> list[str]:
    """Return the names of the example labs."""
    return sorted(path.stem for path in EXAMPLES.glob("*.yaml"))


def load(lab: LabSource) -> Scenario:
    """Load an example's name, a path, YAML text, or the same data as a dict. Raises LabError.

    A Scenario is copied, because running a lab changes its plan.
    """
    if isinstance(lab, Scenario):
        return Scenario(Plan.from_json(lab.plan.to_json()), lab.steps, lab.expect)
    if isinstance(lab, Mapping):
        reader = Reader()
        return _scenario(reader, reader.plain(lab), "lab")
    if isinstance(lab, str) and ("\n" in lab or lab.lstrip().startswith("{")):
        if len(lab) > MAX_BYTES:
            raise LabError(f"a lab has at most {MAX_BYTES >> 20} MiB of text")
        return _parse(lab, "<lab>", "lab")
    return load_file(lab)


def load_file(name: str | os.PathLike[str]) -> Scenario:
    """Load the file `name`. If there is no such file, load the example of that name."""
    path = Path(name)
    if not os.path.exists(path) or os.path.isdir(path):
        if os.fspath(name) in examples():
            path = EXAMPLES / f"{path}.yaml"
        elif not os.path.isdir(path):
            nearby = [str(other) for other in _lab_files(path.parent)]
            hint = suggestion(os.fspath(name), nearby + examples())
            hint = hint or f"; the examples are {', '.join(examples())}"
            raise LabError(f"{name}: no such file or example{hint}")
    try:
        text = read_text(path, MAX_BYTES)
    except InputError as error:
        raise LabError(str(error)) from None
    return _parse(text, path.name if path.parent == EXAMPLES else str(path), path.stem)


def _lab_files(folder: Path) -> list[Path]:
    try:
        return [path for path in folder.iterdir() if path.suffix in (".yaml", ".yml")]
    except OSError:
        return []


def _parse(text: str, name_in_errors: str, default_name: str) -> Scenario:
    # Text from a word processor may have no-break spaces. Unicode can also write a letter such as
    # "ü" in two ways, and NFC selects one, so that equal names compare equal.
    document = Document(unicodedata.normalize("NFC", text).replace("\xa0", " "), name_in_errors)
    return _scenario(Reader(document.locate), document.data, default_name)


def _scenario(reader: Reader, data: Any, default_name: str) -> Scenario:
    if not isinstance(data, dict):
        reader.fail((), "this is not a lab; one starts with a line such as routers: [r1, r2]")
    with_values = {key: value for key, value in data.items() if value is not None}
    file: _File = reader.convert(with_values, _File, ())
    if file.igp == "ospf" and file.routing.convergence:
        reader.fail(
            ("routing", "convergence"),
            "OSPF takes its own time to converge; remove either this or igp: ospf",
        )
    unicast = Unicast(
        igp=file.igp,
        metric=file.routing.metric,
        convergence=file.routing.convergence,
        ecmp=file.routing.ecmp,
    )
    plan = Plan(reader.name(file.name or default_name, ("name",)), unicast)
    plan.linux_defaults = file.linux_defaults
    router_configs = network.build(reader, plan, file.routers, file.hosts, file.links)
    sections: dict[KeyPath, Any] = {
        (key,): getattr(file, key) for key in ("config", "steps", "expect")
    }
    sections |= {("routers", r.name, "config"): own for r, own in router_configs.items()}
    plan.ipv6 = dual_stack.is_asked_for(reader, plan, sections)
    if plan.ipv6:
        dual_stack.check_network(reader, plan)
    settings.assign(reader, plan, file.config, router_configs, file.rp, file.bsr, file.roots)
    return Scenario(
        plan,
        _steps(reader, plan, file.steps),
        [expectations.read(reader, plan, e, ("expect", i)) for i, e in enumerate(file.expect)],
    )


def _steps(reader: Reader, plan: Plan, written: tuple[Any, ...]) -> list[steps.Step]:
    """Read the steps, sort them by time, and check that they are valid in that order."""
    numbered = [(i, steps.read(reader, plan, data, ("steps", i))) for i, data in enumerate(written)]
    numbered.sort(key=lambda pair: pair[1].at)
    end = max((step.at + step.length for _, step in numbered), default=0.0)
    original_configs = {router: router.config for router in plan.routers}
    # The sources that each host has joined in each group. None stands for any source.
    joined: dict[tuple[str, Address], set[str | None]] = {}
    for position, step in numbered:
        path = ("steps", position)
        if "at" not in written[position]:
            reader.fail(path, "a step needs its time, such as at: 0s")
        match step:
            case steps.Join():
                joined.setdefault((step.host, step.group), set()).add(step.source)
            case steps.Leave():
                sources = joined.get((step.host, step.group), set())
                leaving = {source for source in sources if step.source in (None, source)}
                if not leaving:
                    group = format_address(step.group)
                    reader.fail(path, f"{step.host} has not joined {group} by then; add a join")
                sources -= leaving
            case steps.Send() if step.packets is None and step.at == end:
                reader.fail(
                    path, "the run ends as this stream starts; give it a length, as for: 5s"
                )
            case steps.Configure():
                router = plan.nodes[step.router]
                router.config = settings.changed(
                    plan, router, step.config, reader, (*path, "config")
                )
    # The `configure` steps were applied above only to validate them, so undo them.
    for router, config in original_configs.items():
        router.config = config
    return [step for _, step in numbered]
