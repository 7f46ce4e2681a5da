"""Describes in sentences what happened to a group, from a capture of every link.

The control messages show the Joins, Registers and Prunes. The data packets show the paths. Each
copy of a packet is traced back from its receiver: one hop earlier, its TTL was higher by 1.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

from netns.run import pcapng, traffic
from netns.topology.plan import Node, Plan, Port
from pimd.cli.decode.capture import Frame
from pimd.wire import igmp, ip, membership, pim
from pimd.wire.address import Address, family_of, format_address
from pimd.wire.errors import DecodeError

_UDP = 17  # the IP protocol number
_UDP_HEADER = 8  # bytes
# A router's Join or Prune counts as passing on an earlier one if it is sent within this many
# seconds of the message that began the `_Propagation`.
_PROPAGATION_TIME = 0.5


@dataclass(slots=True)
class _Propagation:
    """A Join or Prune as it travels from router to router."""

    time: float
    action: str  # the words that describe it, from `_actions`
    routers: list[Node]  # the router that sent it first, and then each upstream router in turn


class CaptureTimeline:
    """The events of one group, read from captured frames."""

    def __init__(self, plan: Plan, group: Address, frames: Iterable[Frame]) -> None:
        self._plan = plan
        self._group = group
        self._ports = {port.mac: port for link in plan.links for port in link.ports}
        self._first_times: dict[str, float] = {}  # when each sentence first became true
        self._propagations: list[_Propagation] = []
        # Maps (sequence number, receiving node, TTL) to (sending node, whether in a Register).
        self._previous_hops: dict[tuple[int, Node, int], tuple[Node, bool]] = {}
        # The sequence number, TTL and time of each packet that was sent on a link to a host.
        self._deliveries: dict[Node, list[tuple[int, int, float]]] = {}
        for frame in frames:
            mac, packet = pcapng.ip_packet(frame.data) or (b"", b"")
            if (sender := self._ports.get(mac)) and frame.time is not None:
                try:
                    self._read(sender, frame.time, ip.decode(packet))
                except DecodeError:
                    continue

    def lines(self) -> list[tuple[float, str]]:
        """Return the sentences in order, each with the seconds since the first sentence's event."""
        lines = [(time, sentence) for sentence, time in self._first_times.items()]
        for propagation in self._propagations:
            hops = " to ".join(router.name for router in propagation.routers)
            lines.append(
                (propagation.time, f"{propagation.routers[0].name} {propagation.action}, {hops}")
            )
        for host, copies in self._deliveries.items():
            copies.sort()  # by sequence number, because packets can arrive out of order
            traced = [(self._path(host, number, ttl), number, time) for number, ttl, time in copies]
            for path, same_path in groupby(traced, key=lambda copy: copy[0]):
                (_, first, time), *rest = same_path
                packets = f"packet {first}"
                if rest:
                    _, last, _ = rest[-1]
                    packets = f"packets {first} to {last}"
                lines.append((time, f"{host.name} gets {packets} by {path}"))
        lines.sort(key=lambda line: line[0])
        return [(time - lines[0][0], sentence) for time, sentence in lines]

    def _read(self, port: Port, time: float, packet: ip.Packet) -> None:
        if packet.protocol == pim.PROTOCOL:
            self._read_pim(port, time, packet)
        elif membership.is_membership_message(packet) and not port.node.is_router:
            report = membership.decode(packet)
            for record in report.records if isinstance(report, igmp.Report) else ():
                if record.group == self._group and record.type == igmp.RecordType.TO_EX:
                    group, name = format_address(self._group), port.node.name
                    message = f"{family_of(self._group).membership_protocol} Report"
                    self._note_first(time, f"{name} joins {group}: {message} to {port.leads_to}")
        elif (number := self._sequence_number(packet)) is not None:
            if not port.node.is_router:
                self._note_first(time, f"{port.node.name} starts to send")
            for peer in port.peers:
                self._previous_hops[number, peer.node, packet.ttl] = (port.node, False)
                if not peer.node.is_router:
                    self._deliveries.setdefault(peer.node, []).append((number, packet.ttl, time))

    def _read_pim(self, port: Port, time: float, packet: ip.Packet) -> None:
        sender, addressee = map(self._plan.node_at, (packet.source, packet.destination))
        match pim.decode(packet.payload, packet.source, packet.destination):
            case pim.Register(packet=inner, null=False) if sender and addressee:
                data = ip.decode(inner)
                if (number := self._sequence_number(data)) is not None:
                    self._previous_hops[number, addressee, data.ttl] = (sender, True)
                    self._note_first(
                        time, f"{sender.name} sends a Register to the RP, {addressee.name}"
                    )
            case pim.RegisterStop(group=self._group) if sender and addressee:
                self._note_first(
                    time, f"{sender.name} answers {addressee.name} with a Register-Stop"
                )
            case pim.JoinPrune(upstream=address, groups=groups):
                upstream = self._plan.node_at(address)
                for entry in groups:
                    if upstream and entry.group == self._group:
                        for action in _actions(entry):
                            self._record_join_prune(time, action, port.node, upstream)

    def _record_join_prune(self, time: float, action: str, router: Node, upstream: Node) -> None:
        """Add one hop to the Join or Prune that caused it, or start a new `_Propagation`."""
        same_action = [
            propagation for propagation in self._propagations if propagation.action == action
        ]
        if any(router in propagation.routers[:-1] for propagation in same_action):
            return  # this router has sent it before, so it is a periodic refresh
        for propagation in same_action:
            if propagation.routers[-1] is router and time - propagation.time < _PROPAGATION_TIME:
                propagation.routers.append(upstream)
                return
        self._propagations.append(_Propagation(time, action, [router, upstream]))

    def _note_first(self, time: float, sentence: str) -> None:
        self._first_times.setdefault(sentence, time)

    def _sequence_number(self, packet: ip.Packet) -> int | None:
        if packet.protocol != _UDP or packet.destination != self._group:
            return None
        # `arrival` serves only to parse the payload, so its subscription (0) and time (0.0) are
        # placeholders. A record without a stream is not the lab's test traffic.
        record = traffic.arrival(0, packet.source, packet.payload[_UDP_HEADER:], 0.0)
        return record.number if record.stream else None

    def _path(self, node: Node, number: int, ttl: int) -> str:
        """Return the routers that one copy of a packet crossed to reach `node`, as text."""
        path = ""
        while hop := self._previous_hops.get((number, node, ttl)):
            node, in_register = hop
            if not node.is_router:
                break
            arrow = " >(Register) " if in_register else " > "
            path = node.name + arrow + path if path else node.name
            ttl += 1
        return path


def _actions(entry: pim.GroupSet) -> Iterable[str]:
    for source in entry.joins:
        if source.wildcard:
            yield "joins the shared tree: Join (*,G)"
        elif not source.rpt:
            yield "joins the source's shortest-path tree (SPT): Join (S,G)"
    for source in entry.prunes:
        if source.wildcard:
            yield "leaves the shared tree: Prune (*,G)"
        elif source.rpt:
            yield "takes the source off the shared tree: Prune (S,G,rpt)"
        else:
            yield "leaves the source's tree: Prune (S,G)"
