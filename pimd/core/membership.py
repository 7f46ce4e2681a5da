"""The value that describes which sources of a group the members on an interface want."""

from typing import NamedTuple

from pimd.wire.address import Address


class Membership(NamedTuple):
    """The input to local_receiver_include and local_receiver_exclude (RFC 7761 4.1.5)."""

    any_source: bool = False  # (*,G): some member wants the group without naming a source
    included: frozenset[Address] = frozenset()  # (S,G): sources asked for by name
    excluded: frozenset[Address] = frozenset()  # (S,G,rpt): sources that nobody wants


NOBODY = Membership()
