"""Reads a capture for the report page: the control messages, and when each port sent each flow."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from netns.run import pcapng
from netns.run.traffic import Stream
from netns.topology.plan import Node, Plan, Port
from pimd.cli.decode import rows_of, text
from pimd.cli.decode.capture import Frame
from pimd.cli.decode.rows import Row
from pimd.extensions import catalog
from pimd.wire import ip, membership, pim
from pimd.wire.address import Address, is_routable_group, parse_address
from pimd.wire.errors import DecodeError

MAX_MESSAGES = 3000  # the maximum number of messages of one type that the page keeps
SHORTEST_GAP = 0.05  # a period of data ends after at least this many seconds without a packet

_NO_GROUP = (None, "", "0.0.0.0", "::")  # a General Query has an address of zeros
# The fields of a decoded row that describe the captured frame, and not the message's content.
_CAPTURE_FIELDS = ("frame", "type", "time", "interface")


class Traffic:
    """The control messages of a capture, and the periods in which each port sent data.

    `origin` is the lab's time 0, on the clock of the capture's timestamps.
    """

    def __init__(
        self, plan: Plan, streams: Iterable[Stream], frames: Iterable[Frame], origin: float
    ) -> None:
        self._plan, self._origin = plan, origin
        self._ports = {port.mac: port for link in plan.links for port in link.ports}
        self._node_numbers = {node: number for number, node in enumerate(plan.nodes.values())}
        # The seconds between a flow's packets. If it has several streams, the slowest is used.
        self._packet_intervals: dict[tuple[Address, Address], float] = {}
        for stream in sorted(streams, key=lambda stream: -stream.pps):
            source = plan.nodes[stream.host].address_for(stream.destination)
            self._packet_intervals[source, stream.destination] = 1 / stream.pps
        # The [start, end] times in which data was sent, by port, source and group.
        self.data_periods: dict[tuple[Port, Address, Address], list[list[float]]] = {}
        self.messages: list[dict[str, Any]] = []
        # Pairs of a group and an RP that a (*,G) Join for it has named.
        self.rps: set[tuple[str, Node | None]] = set()
        self._catalog = catalog.load(*plan.extensions)
        counts: Counter[str] = Counter()
        for row in rows_of(
            self._control_frames(frames), unknown_link_types=Counter(), catalog=self._catalog
        ):
            counts[row["type"]] += 1
            if counts[row["type"]] <= MAX_MESSAGES and row["time"] is not None:
                self._add_message(row)
        self.messages.sort(key=lambda message: message["time"])
        self.left_out = {
            name: count - MAX_MESSAGES for name, count in counts.items() if count > MAX_MESSAGES
        }

    def _control_frames(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        """Record the data frames, and yield each control frame on its first hop only."""
        for frame in frames:
            mac, packet = pcapng.ip_packet(frame.data) or (b"", b"")
            if not (port := self._ports.get(mac)):
                continue
            try:
                header = ip.header(packet)
            except DecodeError:
                continue
            source, group = header.source, header.destination
            control_protocols = membership.protocol(ip.family(packet)), pim.PROTOCOL
            if is_routable_group(group) and header.protocol not in control_protocols:
                self._record_data(port, source, group, (frame.time or 0) - self._origin)
            elif port.node in self._plan.nodes_at(source):
                yield frame

    def _record_data(self, port: Port, source: Address, group: Address, time: float) -> None:
        """Extend the port's period of data, or start a new one after a pause.

        A pause lasts at least three packet intervals, and at least SHORTEST_GAP.
        """
        interval = self._packet_intervals.get((source, group), 1.0)
        data_periods = self.data_periods.setdefault((port, source, group), [])
        if data_periods and time < data_periods[-1][1] + max(3 * interval, SHORTEST_GAP):
            data_periods[-1][1] = time + interval
        else:
            data_periods.append([time, time + interval])

    def _add_message(self, row: Row) -> None:
        senders = self._plan.nodes_at(parse_address(row["from"]))  # several for an anycast RP
        port = next(p for node in senders for p in node.ports if p.link.name == row["interface"])
        sender = port.node
        addressee = self._node(row.get("upstream") or row["to"])
        addressees = [addressee] if addressee else [peer.node for peer in port.peers]
        # A message names groups in its field `group`, or in the entries of one of these lists.
        entries = [entry for key in ("groups", "records") for entry in row.get(key, ())]
        groups = (item.get("group") if isinstance(item, dict) else item for item in (row, *entries))
        if row["type"] == "join-prune":
            for entry in entries:
                # The address in a (*,G) Join is the RP's.
                rps = (join["address"] for join in entry["joins"] if join["wildcard"])
                for rp in rps:
                    nodes = self._plan.nodes_at(parse_address(rp))
                    self.rps.update((entry["group"], node) for node in nodes or (None,))
        self.messages.append(
            {
                "time": round(row["time"] - self._origin, 6),
                "type": row["type"],
                "from": self._node_numbers[sender],
                "to": [self._node_numbers[node] for node in addressees],
                "groups": [group for group in groups if group not in _NO_GROUP],
                "summary": text.summary(row, self._catalog),
                "fields": {"frame": row["frame"], "link": row["interface"]}
                | {key: value for key, value in row.items() if key not in _CAPTURE_FIELDS},
            }
        )

    def _node(self, address: str) -> Node | None:
        return self._plan.node_at(parse_address(address))
