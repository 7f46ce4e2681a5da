"""The `Lab` class, through which scripts and tests run a live or simulated network.

A method such as `join` or `link` does at once what the lab file's step of the same name does. Its
arguments pass through the lab file's reader, so they have the same syntax and checks.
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

from netns import backends
from netns.errors import LabError
from netns.report import text, trees
from netns.report.page import Page
from netns.results import output, result
from netns.results.expectations import failures
from netns.results.result import Flow, Result
from netns.results.trees import NetworkState
from netns.run import readiness
from netns.run.backend import Backend, Options, Row
from netns.run.packet_log import FlowKey
from netns.run.runner import StepRunner
from netns.topology import dual_stack, steps
from netns.topology.file import LabSource, Scenario, load
from netns.topology.plan import Link, Node, Plan
from netns.topology.reader import Reader, Time
from pimd.config.model import Group, Unicast
from pimd.wire.address import IPV4, IPV6, Address, format_address, parse_address

T = TypeVar("T")
Duration = str | float  # "40ms", or seconds

# Validates the arguments of the methods below, with the same rules as for a lab file.
_ARGUMENTS = Reader()


class Lab:
    """A running network. The constructor returns when the routers are neighbours and know the RP.

    `lab` is an example's name, a path, YAML text, or the same data as a dict. `out` is a directory
    for the result, logs, configurations and a capture. With `record`, the lab keeps each router's
    changes of protocol state, which the method `events` returns.
    """

    backend: Backend
    plan: Plan
    _runner: StepRunner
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
        out_folder = None if out is None else output.Output(Path(out))
        capture = out_folder.staging / output.CAPTURE if out_folder else None
        options = Options(seed=seed, capture=capture, record=record or out_folder is not None)
        self._start(scenario, options, sim, out_folder)

    @classmethod
    def up(cls, lab: LabSource, name: str | None = None) -> Lab:
        """Start a live lab that stays up after `close`, until `pimlab down NAME`."""
        scenario = load(lab)
        if name is not None:
            scenario.plan.name = _ARGUMENTS.name(name, ("name",))
        self = cls.__new__(cls)
        self._start(scenario, Options(persistent=True), False, None)
        return self

    @classmethod
    def attach(cls, name: str) -> Lab:
        """Connect to a live lab that is up. `close` leaves it running."""
        self = cls.__new__(cls)
        backend = backends.registry().attach(name)
        self._use_backend(backend, Scenario(backend.plan), None, persistent=True)
        return self

    def __enter__(self) -> Lab:
        return self

    def __exit__(
        self, _: type[BaseException] | None, error: BaseException | None, __: TracebackType | None
    ) -> None:
        self._close(error)

    def close(self) -> None:
        """Take the network down, and finish writing the files in the directory `out`."""
        self._close(None)

    # Time

    @property
    def now(self) -> float:
        """Seconds since the network was ready."""
        return self.backend.now() - self._runner.origin

    def run(self, duration: Duration) -> None:
        """Let the network run for this long."""
        self._runner.advance(self.backend.now() + _seconds(duration, "duration"))

    def wait(self, condition: Callable[[], T], timeout: Duration = "10s") -> T:
        """Run until `condition()` is true, and return its value. Raise LabError on timeout."""
        seconds = _seconds(timeout, "timeout")
        if answer := self._runner.wait(condition, seconds):
            return answer
        raise LabError(f"{self.plan.name}: the condition was still false after {seconds:g} s")

    def ready(self) -> bool:
        """Return whether the running routers are neighbours and know the RPs."""
        return readiness.Readiness(self.backend).missing_condition() is None

    def play(self) -> Result:
        """Run the lab file's steps, with their times counted from now, and check its `expect`."""
        start = end = self.backend.now()
        for step in self._scenario.steps:
            self._runner.advance(start + step.at)
            self._runner.apply(step)
            # A live lab's first step is slow, because it starts the process that holds the hosts'
            # sockets. So the later steps' times count from the end of the steps at time 0.
            if not step.at:
                start = self.backend.now()
            end = max(end, start + step.at + step.length)
        self._runner.advance(end)
        self._runner.finish_sending()
        observed = self.result()
        self._result = replace(observed, failures=failures(self._scenario.expect, observed))
        return self._result

    # Steps

    def join(self, host: str, group: str, source: str | None = None, **more: Any) -> None:
        """Make a host join a group. With `source`, the join is source-specific."""
        self._step(join=host, group=group, source=source, **more)

    def leave(self, host: str, group: str, source: str | None = None) -> None:
        """Make a host leave a group, or one source of it."""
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
        """Change some of a daemon's settings. The value None restores a setting's default."""
        self._step(configure=router, config=settings)

    def stop(self, node: str, group: str | None = None) -> None:
        """Stop a router's daemon cleanly, or stop a host's streams."""
        self._step(stop=node, group=group)

    def kill(self, router: str) -> None:
        """Kill a router's daemon with SIGKILL. Its links stay up."""
        self._step(kill=router)

    def fail(self, router: str) -> None:
        """Kill a router's daemon and take its links down, as in a power failure."""
        self._step(fail=router)

    def restart(self, router: str) -> None:
        """Start a router's daemon again. A daemon that is still running is stopped first."""
        self._step(restart=router)

    # Observations

    def result(self) -> Result:
        """Read the routers' state, wait for the packets in flight, and return the result so far."""
        self._result = result.observe(self._runner)
        return self._result

    def flow(
        self,
        receiver: str,
        group: str | None = None,
        source: str | None = None,
        *,
        since: Duration | None = None,
    ) -> Flow:
        """Return one flow of `result`: one source's packets to one group, as `receiver` saw them.

        With `since`, only the packets sent from that time on are counted. Like `now`, `since`
        counts from the moment at which the network was ready.
        """
        start = -inf if since is None else self._runner.origin + _seconds(since, "since")
        key = self._flow_key(receiver, group, source)
        return result.observe_flows(self._runner, [key], start)[0]

    def flows(self, group: str, *, since: Duration | None = None) -> list[Flow]:
        """Return what `flow` returns, for each source and receiver of a group, at the same instant.

        `since` is as in `flow`.
        """
        start = -inf if since is None else self._runner.origin + _seconds(since, "since")
        keys = [key for key in self._runner.packet_log.flows() if key.group == self._group(group)]
        return result.observe_flows(self._runner, keys, start)

    def missing(
        self, receiver: str, group: str | None = None, source: str | None = None
    ) -> list[int]:
        """Return the sequence numbers of a flow's lost packets. Each stream counts from 0."""
        key, cutoff = self._flow_key(receiver, group, source), self.backend.now()
        self._runner.wait_for_packets(cutoff)
        packets = self._runner.packet_log.packets(key, -inf, cutoff)
        return [packet.number for packet in packets if not packet.copies]

    def sent(self, router: str, message: str) -> int:
        """Count the messages of a type, such as "register", that a router sent.

        Restarts do not reset the count.
        """
        node = self._router(router)
        counts = self._runner.messages(node)
        if node.kind == "pimd" and message not in counts and message not in result.ALWAYS_COUNTED:
            _ARGUMENTS.unknown(message, "message", counts, ())
        return counts[message]

    def show(self, router: str, topic: str, group: str | None = None) -> Any:
        """Return what `pimd show TOPIC --json` prints in a router."""
        node = self._router(router)
        answer = self.backend.show(node, topic, None if group is None else self._group(group))
        if answer is None and self.backend.is_running(node):
            raise LabError(f"{router} runs {node.kind}, which cannot show {topic}")
        if answer is None:
            raise LabError(f"{router}'s daemon is not running")
        return answer

    def explain(self, router: str, group: str, source: str | None = None) -> list[str]:
        """Return the sentences that `pimd explain GROUP [SOURCE]` prints in a router.

        `source` is a host's name or an address.
        """
        node = self._router(router)
        if node.kind != "pimd":
            raise LabError(f"{router} runs {node.kind}, and only pimd can explain a flow")
        group_address = self._group(group)
        address = None if source is None else self._source_address(source, group_address)
        sentences = self.backend.explain(node, group_address, address)
        if sentences is None:
            raise LabError(f"{router}'s daemon is not running")
        return sentences

    def forwarding(self, router: str) -> list[Row]:
        """Return a router's forwarding table: each entry's source, group, iif, oifs and packets."""
        entries = self.backend.forwarding(self._router(router))
        return [
            {
                "source": format_address(entry.source),
                "group": format_address(entry.group),
                "iif": entry.iif,
                "oifs": list(entry.oifs),
                "packets": entry.packets,
            }
            for entry in sorted(entries, key=lambda entry: (entry.source, entry.group))
        ]

    def rp(self, group: str) -> str | None:
        """Return the name of the RP that the routers use for a group."""
        return result.rp_name(NetworkState(self.backend), self._group(group))

    def tree(self, group: str, format: str = "text") -> str:
        """Draw the group's shared tree and source trees, as "text", "dot" or "svg"."""
        if format not in trees.FORMATS:
            _ARGUMENTS.unknown(format, "format", trees.FORMATS, ())
        return trees.draw(NetworkState(self.backend), self._group(group), format)

    def events(self, router: str, name: str | None = None) -> list[Row]:
        """Return a router's events, which are its changes of state, as in `pimd events`.

        Each has `time` (as in `now`), `event` and its own fields.
        """
        if not self._recording:
            raise LabError("events are kept only by a lab that was made with record=True")
        return [
            {"time": event.time - self._runner.origin, "event": event.name, **event.fields}
            for event in self.backend.events(self._router(router))
            if name in (None, event.name)
        ]

    def address(self, node: str, towards: str | None = None, *, ipv6: bool = False) -> str:
        """Return a host's address or a router's loopback address.

        With `towards`, return the address of the node's interface to that neighbour or link.
        With `ipv6`, return the global IPv6 address.
        """
        found = _ARGUMENTS.node(self.plan, node, ())
        owner = found if towards is None else _ARGUMENTS.port(found, towards, ())
        return self._address_text(owner.address_in(IPV6 if ipv6 else IPV4))

    def link_local(self, node: str, towards: str) -> str:
        """Return the IPv6 link-local address of a node's interface to a neighbour or link."""
        port = _ARGUMENTS.port(_ARGUMENTS.node(self.plan, node, ()), towards, ())
        return self._address_text(port.neighbor_address(IPV6))

    def interface(self, node: str, towards: str) -> str:
        """Return the name of a node's interface towards a neighbour or link."""
        return _ARGUMENTS.port(_ARGUMENTS.node(self.plan, node, ()), towards, ()).name

    def exec(
        self, node: str, argv: Sequence[str], **options: Any
    ) -> subprocess.CompletedProcess[str]:
        """Run a command in a node of a live lab, as `subprocess.run` does, and keep its output."""
        command = self.backend.command(_ARGUMENTS.node(self.plan, node, ()), argv)
        return subprocess.run(command, **{"capture_output": True, "text": True, **options})

    def _start(
        self, scenario: Scenario, options: Options, sim: bool, out_folder: output.Output | None
    ) -> None:
        """Build the network, wait until it is ready, and make that moment time 0."""
        with _without_loss(scenario.plan) as lossy_links:
            try:
                backend = backends.start(scenario.plan, options, sim=sim)
            except BaseException:
                if out_folder:
                    out_folder.discard()
                raise
            self._use_backend(backend, scenario, out_folder, persistent=False)
            self._recording, self._simulated = options.record, sim
            with self._closed_on_error():
                self._runner.wait_until_ready()
        with self._closed_on_error():
            for link in lossy_links:
                backend.update_link(link)
        self._runner.origin = backend.now()
        self._persistent = options.persistent

    def _use_backend(
        self,
        backend: Backend,
        scenario: Scenario,
        out_folder: output.Output | None,
        *,
        persistent: bool,
    ) -> None:
        """Initialise the attributes for a backend that was just started or attached."""
        self.backend = backend
        self.plan = backend.plan
        self._scenario = scenario
        self._out_folder = out_folder
        self._persistent = persistent
        self._recording = self._simulated = self._closed = False
        self._result = None
        # Several processes may send in a persistent lab, so each starts at a random stream ID.
        # 30 bits leave room to count up within the ID's 32 bits.
        first_stream_id = secrets.randbits(30) + 1 if persistent else 1
        self._runner = StepRunner(backend, first_stream_id)

    @contextmanager
    def _closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._close(error)
            raise

    def _close(self, error: BaseException | None) -> None:
        """Take the network down and write the output files. A persistent lab keeps running.

        `error` is the exception that ended the run, if any. The files are first written to
        `staging`, a temporary subdirectory of `out`. After an error they stay there, so that they
        do not replace the previous run's.
        """
        if self._closed:
            return
        self._closed = True
        if self._persistent:
            try:
                self._runner.finish_pending()
            finally:
                self.backend.detach()
            return
        page = None
        try:
            if self._out_folder and self._result and not error:
                page = Page(self._runner, self._result, self._simulated)
            if self._out_folder:
                # A failure to save must not hide the error that ended the run.
                with suppress(LabError, OSError) if error else nullcontext():
                    self.backend.save(self._out_folder.staging)
        finally:
            self.backend.close()
        if self._out_folder and error:
            error.add_note(f"The logs and the capture so far are in {self._out_folder.staging}")
        elif self._out_folder:
            if self._result and page:
                staging = self._out_folder.staging
                report = text.report(self._scenario, self._result)
                (staging / output.RESULT).write_text(self._result.to_json() + "\n", "utf-8")
                (staging / output.REPORT).write_text(report, "utf-8")
                page.write(staging / output.PAGE, staging / output.CAPTURE)
            self._out_folder.publish()

    def _step(self, **data: Any) -> None:
        """Validate a step that is given with the lab file's keys, and run it at once."""
        given = {key: value for key, value in data.items() if value is not None}
        self._runner.apply(steps.read(_ARGUMENTS, self.plan, _ARGUMENTS.plain(given), ()))

    def _router(self, name: str) -> Node:
        return _ARGUMENTS.router(self.plan, name, ())

    def _group(self, group: str) -> Address:
        address = Address(_ARGUMENTS.convert(group, Group, ("group",)))
        dual_stack.check_address(_ARGUMENTS, self.plan, address, ("group",))
        return address

    def _address_text(self, address: Address) -> str:
        dual_stack.check_address(_ARGUMENTS, self.plan, address, ())
        return format_address(address)

    def _source_address(self, source: str, group: Address) -> Address:
        """Return the address of a source that is given as a host's name or as an address."""
        if source not in self.plan.nodes:
            with suppress(ValueError):  # any other text is reported below, as an unknown host
                parse_address(source)
                return Address(_ARGUMENTS.convert(source, Unicast, ("source",)))
        return _ARGUMENTS.host(self.plan, source, ("source",)).address_for(group)

    def _flow_key(self, receiver: str, group: str | None, source: str | None) -> FlowKey:
        """Find the one flow that matches. Raise LabError if none or several match."""
        _ARGUMENTS.host(self.plan, receiver, ())
        groups = self._runner.groups if group is None else {self._group(group): None}
        keys = [
            key
            for key in self._runner.packet_log.flows(receiver)
            if key.group in groups and source in (None, key.source)
        ]
        if not keys:
            raise LabError(
                f"{receiver} has no such flow: a flow needs a join, and a send to that group"
            )
        if len(keys) > 1:
            raise LabError(f"{receiver} has {len(keys)} flows; name the group, or the source too")
        return keys[0]


@contextmanager
def _without_loss(plan: Plan) -> Iterator[list[Link]]:
    """Turn packet loss off in the plan during start-up, and yield the links that had loss.

    A lost Hello would delay time 0 by a whole Hello period, which is 30 s by default.
    """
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
