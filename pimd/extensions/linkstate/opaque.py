"""Distributes link advertisements in opaque LSAs (RFC 5250), if `qos.carrier` is `ospf`.

An opaque LSA is an OSPF link-state advertisement whose contents OSPF does not read. An OSPF daemon
floods and ages these LSAs. The driver in `linux` exchanges them with that daemon.
"""

from pimd.core.context import Context
from pimd.extensions import advert as adverts
from pimd.extensions.advert import Advert
from pimd.extensions.linkstate.database import Database, Key
from pimd.extensions.linkstate.requests import OpaqueLsa
from pimd.wire.address import ANY, Address
from pimd.wire.errors import DecodeError


class OpaqueLsas:
    """Converts between link advertisements and opaque LSAs."""

    def __init__(self, context: Context, database: Database, router_id: Address) -> None:
        self._context = context
        self._database = database
        self._router_id = router_id
        self._numbers: dict[Address, int] = {}  # our LSAs' opaque IDs, by interface ID
        # The database key of each received LSA, by its OSPF router ID and opaque ID.
        self._learnt: dict[tuple[Address, int], Key] = {}

    def originate(self, advert: Advert) -> None:
        self._database.put(advert)
        number = self._numbers.setdefault(advert.address, len(self._numbers) + 1)
        self._context.outputs.append(OpaqueLsa(ANY, number, adverts.encode(advert)))

    def learn(self, lsa: OpaqueLsa) -> None:
        """Update the database from an LSA that OSPF has received or withdrawn."""
        before = self._learnt.pop((lsa.origin, lsa.number), None)
        advert = None
        try:
            advert = adverts.decode(lsa.body) if lsa.body else None
        except DecodeError as error:
            self._context.drop(error.reason, sender=lsa.origin, why=f"an opaque LSA: {error}")
        if advert and advert.router != self._router_id:
            self._learnt[lsa.origin, lsa.number] = advert.key
            self._database.put(advert)
        # Remove what this LSA advertised before, unless some LSA still advertises that interface.
        # After a router restarts, the same interface can have another opaque ID.
        if before and before not in self._learnt.values():
            self._database.remove(before)

    def stop(self) -> None:
        for number in self._numbers.values():  # an empty body withdraws the LSA
            self._context.outputs.append(OpaqueLsa(ANY, number, b""))
        for advert in list(self._database):
            self._database.remove(advert.key)
