"""A running network, live or simulated, for scripts and tests.

A method that changes the network is the step of the same name, taken now. Its arguments go through
the lab file's reader, so they are written and checked in the same way.
"""

from __future__ import annotations

import os
import secrets
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from math import inf
from pathlib import Path
from types import TracebackType
from typing import Any, TypeVar

from msgspec.structs import replace

from netns import output, ready, result, worlds
from netns.backend import Backend, Options, Row
from netns.errors import LabError
from netns.expectations import failures
from netns.ledger import FlowKey
from netns.player import Player
from netns.report import text, trees
from netns.report.page import Page
from netns.result import Flow, Result
from netns.topology import steps
from netns.topology.file import LabSource, Scenario, load
from netns.topology.plan import Link, Node, Plan
from netns.topology.reader import Reader, Time
from netns.tree import Survey
from pimd.config.model import Group
from pimd.wire.address import Address, format_address

T = TypeVar("T")
Duration = str | float  # "40ms", or seconds

_ARGUMENTS = Reader()


class Lab:
    """Builds a network, and returns when its routers are neighbours and know the RP.

    `lab` is an example's name, a path, YAML text or the same as a dict. `out` keeps the result,
    logs, configurations and a capture in a directory. `record` keeps the routers' `events`.
    """

    backend: Backend
    plan: Plan
    _player: Player
    _result: Result | None

    def __init__(
        self,
        lab: LabSource,
        *,
        sim: bool = False,
        seed: int = 0,
        out: str | os.PathLike[str] | None = None,
        record: bool = False,
    ) -> None:
        scenario = load(lab)
        folder = None if out is None else output.Output(Path(out))
        capture = folder.staging / output.CAPTURE if folder else None
        options = Options(seed=seed, capture=capture, record=record or folder is not None)
        self._start(scenario, options, sim, folder)

    @classmethod
    def up(cls, lab: LabSource, name: str | None = None) -> Lab:
        """A live lab that stays up after `close`, until `pimlab down NAME`."""
        scenario = load(lab)
        if name is not None:
            scenario.plan.name = _ARGUMENTS.name(name, ("name",))
        self = cls.__new__(cls)
        self._start(scenario, Options(persistent=True), False, None)
        return self

    @classmethod
    def attach(cls, name: str) -> Lab:
        """A live lab that is up. `close` leaves it so."""
        self = cls.__new__(cls)
        backend = worlds.registry().attach(name)
        self._adopt(backend, Scenario(backend.plan), None, persistent=True)
        return self

    def __enter__(self) -> Lab:
        return self

    def __exit__(
        self, _: type[BaseException] | None, error: BaseException | None, __: TracebackType | None
    ) -> None:
        self._close(error)

    def close(self) -> None:
        """Take the network down, and complete the files of `out`."""
        self._close(None)

    # Time

    @property
    def now(self) -> float:
        """Seconds since the network was ready."""
        return self.backend.now() - self._player.origin

    def run(self, duration: Duration) -> None:
        """Let time pass."""
        self._player.advance(self.backend.now() + _seconds(duration, "duration"))

    def wait(self, condition: Callable[[], T], timeout: Duration = "10s") -> T:
        """Let time pass until `condition()` is true, and return its value; or raise LabError."""
        seconds = _seconds(timeout, "timeout")
        if answer := self._player.wait(condition, seconds):
            return answer
        raise LabError(f"{self.plan.name}: the condition was still false after {seconds:g} s")

    def ready(self) -> bool:
        """Whether the running routers are neighbours and know the RPs, as at time 0."""
        return ready.Readiness(self.backend).obstacle() is None

    def play(self) -> Result:
        """Take the lab file's steps, counting their times from now, and judge its expectations."""
        start = end = self.backend.now()
        for step in self._scenario.steps:
            self._player.advance(start + step.at)
            self._player.apply(step)
            end = max(end, start + step.at + step.length)
        self._player.advance(end)
        self._player.finish_sending()
        observed = self.result()
        self._result = replace(observed, failures=failures(self._scenario.expect, observed))
        return self._result

    # Steps

    def join(self, host: str, group: str, source: str | None = None, **more: Any) -> None:
        self._step(join=host, group=group, source=source, **more)

    def leave(self, host: str, group: str, source: str | None = None) -> None:
        self._step(leave=host, group=group, source=source)

    def send(
        self, host: str, group: str | None = None, *, duration: Duration | None = None, **more: Any
    ) -> None:
        """Start a stream and return. Without `duration` or `count`, it runs until `stop`."""
        length = None if duration is None else f"{_seconds(duration, 'duration'):.9f}s"
        self._step(send=host, group=group, **{"for": length}, **more)

    def link(self, *between: str, **changes: Any) -> None:
        """Change a link, given by its ends or by its name."""
        self._step(link=list(between), **changes)

    def configure(self, router: str, **settings: Any) -> None:
        """Change some of a daemon's settings. None puts one back to its default."""
        self._step(configure=router, config=settings)

    def stop(self, node: str, group: str | None = None) -> None:
        """End a router's daemon cleanly, or a host's streams."""
        self._step(stop=node, group=group)

    def kill(self, router: str) -> None:
        """End a router's daemon with no warning. Its links stay up."""
        self._step(kill=router)

    def fail(self, router: str) -> None:
        """Kill a router's daemon and take its links down, as a power cut would."""
        self._step(fail=router)

    def restart(self, router: str) -> None:
        """Start a router again, after stopping it if it runs."""
        self._step(restart=router)

    # Observations

    def result(self) -> Result:
        """The state now, and the counts once the packets on their way have arrived."""
        self._result = result.observe(self._player)
        return self._result

    def flow(
        self,
        receiver: str,
        group: str | None = None,
        source: str | None = None,
        *,
        since: Duration | None = None,
    ) -> Flow:
        """One flow of `result`. With `since`, a value of `now`, earlier packets are left out."""
        start = -inf if since is None else self._player.origin + _seconds(since, "since")
        return result.observe_flows(self._player, [self._flow_key(receiver, group, source)], start)[
            0
        ]

    def flows(self, group: str, *, since: Duration | None = None) -> list[Flow]:
        """The same for all of a group's flows, at one instant."""
        start = -inf if since is None else self._player.origin + _seconds(since, "since")
        keys = [key for key in self._player.ledger.flows() if key.group == _group(group)]
        return result.observe_flows(self._player, keys, start)

    def missing(
        self, receiver: str, group: str | None = None, source: str | None = None
    ) -> list[int]:
        """The numbers of a flow's lost packets. Each stream counts from 0."""
        key, cutoff = self._flow_key(receiver, group, source), self.backend.now()
        self._player.settle(cutoff)
        packets = self._player.ledger.packets(key, -inf, cutoff)
        return [packet.number for packet in packets if not packet.copies]

    def sent(self, router: str, message: str) -> int:
        """How many messages of a type, such as "register", a router has sent in all its lives."""
        node = self._router(router)
        counts = self._player.messages(node)
        if node.kind == "pimd" and message not in counts and message not in result.ALWAYS_COUNTED:
            _ARGUMENTS.unknown(message, "message", counts, ())
        return counts[message]

    def show(self, router: str, topic: str, group: str | None = None) -> Any:
        """What `pimd show TOPIC --json` prints there."""
        node = self._router(router)
        answer = self.backend.show(node, topic, None if group is None else _group(group))
        if answer is None and self.backend.is_running(node):
            raise LabError(f"{router} runs {node.kind}, which cannot show {topic}")
        if answer is None:
            raise LabError(f"{router}'s daemon is not running")
        return answer

    def forwarding(self, router: str) -> list[Row]:
        """The forwarding table itself: source, group, iif, oifs and packets of each entry."""
        return [
            {
                "source": format_address(entry.source),
                "group": format_address(entry.group),
                "iif": entry.iif,
                "oifs": list(entry.oifs),
                "packets": entry.packets,
            }
            for entry in sorted(self.backend.forwarding(self._router(router)), key=lambda e: e[:2])
        ]

    def rp(self, group: str) -> str | None:
        """The name of the RP that the routers use for a group."""
        return result.rp_name(Survey(self.backend), _group(group))

    def tree(self, group: str, format: str = "text") -> str:
        """The group's shared tree and source trees, as "text", "dot" or "svg"."""
        if format not in trees.FORMATS:
            _ARGUMENTS.unknown(format, "format", trees.FORMATS, ())
        return trees.draw(Survey(self.backend), _group(group), format)

    def events(self, router: str, name: str | None = None) -> list[Row]:
        """A router's changes of state, each with its `time` as in `now`, `event`, and fields."""
        if not self._recording:
            raise LabError("events are kept only by a lab that was made with record=True")
        return [
            {"time": event.time - self._player.origin, "event": event.name, **event.fields}
            for event in self.backend.events(self._router(router))
            if name in (None, event.name)
        ]

    def address(self, node: str, towards: str | None = None) -> str:
        """A host's address or a router's loopback; or its address towards a neighbour or link."""
        own = _ARGUMENTS.node(self.plan, node, ())
        if towards is None:
            return format_address(own.address)
        return format_address(_ARGUMENTS.port(own, towards, ()).address)

    def interface(self, node: str, towards: str) -> str:
        """The name of a node's interface towards a neighbour or link."""
        return _ARGUMENTS.port(_ARGUMENTS.node(self.plan, node, ()), towards, ()).name

    def exec(
        self, node: str, argv: Sequence[str], **options: Any
    ) -> subprocess.CompletedProcess[str]:
        """Run a command in a node of a live lab, as `subprocess.run` does, and keep its output."""
        command = self.backend.command(_ARGUMENTS.node(self.plan, node, ()), argv)
        return subprocess.run(command, **{"capture_output": True, "text": True, **options})

    def _start(
        self, scenario: Scenario, options: Options, sim: bool, folder: output.Output | None
    ) -> None:
        with _without_loss(scenario.plan) as lossy:
            try:
                backend = worlds.start(scenario.plan, options, sim=sim)
            except BaseException:
                if folder:
                    folder.discard()
                raise
            self._adopt(backend, scenario, folder, persistent=False)
            self._recording, self._simulated = options.record, sim
            with self._closed_on_error():
                self._player.wait_until_ready()
        with self._closed_on_error():
            for link in lossy:
                backend.update_link(link)
        self._player.origin = backend.now()
        self._persistent = options.persistent

    def _adopt(
        self,
        backend: Backend,
        scenario: Scenario,
        folder: output.Output | None,
        *,
        persistent: bool,
    ) -> None:
        self.backend = backend
        self.plan = backend.plan
        self._scenario = scenario
        self._output = folder
        self._persistent = persistent
        self._recording = self._simulated = self._closed = False
        self._result = None
        # Several processes may send in a lab that stays up, and their streams must differ.
        self._player = Player(backend, secrets.randbits(30) + 1 if persistent else 1)

    @contextmanager
    def _closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._close(error)
            raise

    def _close(self, error: BaseException | None) -> None:
        if self._closed:
            return
        self._closed = True
        if self._persistent:
            try:
                self._player.finish_agenda()
            finally:
                self.backend.detach()
            return
        page = None
        try:
            if self._output and self._result and not error:
                page = Page(self._player, self._result, self._simulated)
            if self._output:
                with suppress(LabError, OSError) if error else nullcontext():
                    self.backend.save(self._output.staging)
        finally:
            self.backend.close()
        if self._output and error:
            error.add_note(f"The logs and the capture so far are in {self._output.staging}")
        elif self._output:
            if self._result and page:
                staging, report = self._output.staging, text.report(self._scenario, self._result)
                (staging / output.RESULT).write_text(self._result.to_json() + "\n", "utf-8")
                (staging / output.REPORT).write_text(report, "utf-8")
                page.write(staging / output.PAGE, staging / output.CAPTURE)
            self._output.publish()

    def _step(self, **data: Any) -> None:
        given = {key: value for key, value in data.items() if value is not None}
        self._player.apply(steps.read(_ARGUMENTS, self.plan, _ARGUMENTS.plain(given), ()))

    def _router(self, name: str) -> Node:
        return _ARGUMENTS.router(self.plan, name, ())

    def _flow_key(self, receiver: str, group: str | None, source: str | None) -> FlowKey:
        _ARGUMENTS.host(self.plan, receiver, ())
        groups = self._player.groups if group is None else {_group(group): None}
        keys = [
            key
            for key in self._player.ledger.flows(receiver)
            if key.group in groups and source in (None, key.source)
        ]
        if not keys:
            raise LabError(
                f"{receiver} has no such flow: it takes a join, and a send to that group"
            )
        if len(keys) > 1:
            raise LabError(f"{receiver} has {len(keys)} flows; name the group, or the source too")
        return keys[0]


@contextmanager
def _without_loss(plan: Plan) -> Iterator[list[Link]]:
    """Links lose packets from time 0 on. A Hello lost earlier would only delay that by 30 s."""
    lossy = {
        port: port.impairment for link in plan.links for port in link.ports if port.impairment.loss
    }
    for port, impairment in lossy.items():
        port.impairment = replace(impairment, loss=0.0)
    try:
        yield list(dict.fromkeys(port.link for port in lossy))
    finally:
        for port, impairment in lossy.items():
            port.impairment = impairment


def _seconds(duration: Duration, name: str) -> float:
    if isinstance(duration, int | float):
        if not 0 <= duration < inf:
            _ARGUMENTS.fail((name,), f"{duration} is not a length of time")
        return float(duration)
    return float(_ARGUMENTS.convert(duration, Time, (name,)))


def _group(group: str) -> Address:
    return Address(_ARGUMENTS.convert(group, Group, ("group",)))
