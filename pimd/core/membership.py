"""What the hosts on one interface want of one group, as IGMP or a static join says it."""

from typing import NamedTuple

from pimd.wire.address import Address


class Membership(NamedTuple):
    """RFC 7761 4.1.5: local_receiver_include and local_receiver_exclude."""

    any_source: bool = False  # (*,G)
    included: frozenset[Address] = frozenset()  # (S,G): sources asked for by name
    excluded: frozenset[Address] = frozenset()  # (S,G,rpt): sources that nobody wants


NOBODY = Membership()
