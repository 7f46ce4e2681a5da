"""The bench's router as the IGMP router of host0, where it is 10.0.4.5."""

from pimd.core import io
from pimd.core.extension import Extension
from pimd.wire import igmp, ip
from pimd.wire.address import ALL_IGMPV3_ROUTERS, format_address
from tests.core.bench import INDEX, A, Bench, G, at

GMI, LMQT = 260, 2
SOURCES = {letter: A(f"10.9.0.{n}") for n, letter in enumerate("abcdef", 1)}
LETTERS = {address: letter for letter, address in SOURCES.items()}


def addresses(letters):
    return tuple(SOURCES[letter] for letter in letters)


def letters(sources):
    return "".join(sorted(LETTERS[A(s) if isinstance(s, str) else s] for s in sources))


class _Listener(Extension):
    def __init__(self):
        self.notifications = []

    def local_members(self, interface, group, membership):
        self.notifications.append((group, membership))
        return membership


class Lan(Bench):
    def __init__(self, **settings):
        listener = _Listener()
        self.notifications = listener.notifications  # every notification from IGMP to PIM
        self.queries = []  # (time, Send, Query)
        super().__init__(neighbors=False, extensions=[listener], **settings)

    @property
    def igmp(self):
        return self.router.interfaces.get(INDEX["host0"]).members.igmp

    def hear(self, message, sender=None):
        sender = at("host0", 77) if sender is None else sender
        payload = message if isinstance(message, bytes) else igmp.encode(message)
        packet = ip.Packet(sender, ALL_IGMPV3_ROUTERS, igmp.PROTOCOL, payload=payload)
        self.router.receive(INDEX["host0"], ip.encode(packet))
        self.drain()

    def says(self, kind, sources="", group=G):
        self.report(kind, *addresses(sources), group=group)

    def query_from(self, host, **fields):
        self.hear(igmp.Query(**fields), at("host0", host))

    def record(self, group=G):
        rows = [row for row in self.show("groups") if row["group"] == format_address(group)]
        return rows[0] if rows else None

    def state(self, group=G):
        """Return the group's state in the notation of RFC 3376."""
        row = self.record(group)
        if row is None:
            return None
        wanted, unwanted = letters(row["sources"]), letters(row["excluded"])
        return f"INCLUDE({wanted})" if row["mode"] == "include" else f"EXCLUDE({wanted},{unwanted})"

    def history(self, seconds):
        """Run, and give each change of the group's state by the whole second that it came at."""
        changes, last = {}, self.state()
        for second in range(1, seconds + 1):
            self.run(1)
            if self.state() != last:
                changes[second] = last = self.state()
        return changes

    def specific_queries(self):
        """As (time, "Q(G,ab)"), with an S where router-side processing is suppressed."""
        return [
            (when, f"Q(G{',' * bool(q.sources)}{letters(q.sources)}){' S' * q.suppress}")
            for when, _, q in self.queries
            if q.group
        ]

    def general_queries(self):
        return [when for when, _, query in self.queries if not query.group]

    def drain(self):
        start = len(self.outputs)
        super().drain()
        for output in self.outputs[start:]:
            match output:
                case io.Send(protocol=igmp.PROTOCOL) if output.interface == INDEX["host0"]:
                    self.queries.append((self.now, output, igmp.decode(output.payload)))
