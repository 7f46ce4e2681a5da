"""Replaces the names of nodes in a router's settings with their addresses.

In a router that has IPv6, a name stands for the node's addresses in both families. In an entry that
also has the key `group` or `groups`, a name stands only for the address in the family of those
groups.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from netns.topology.plan import Node, Plan, Port
from pimd.wire.address import IPV4, IPV6, Address, Family, Prefix, format_address

Data = dict[str, Any]

# These roles use the router's loopback address, unless their settings give an address.
CANDIDATE_ROLES = ("candidate_rp", "candidate_bsr")


class Names:
    """Resolves names for a router with these address families.

    Malformed values are left as they are, because the schema reports them later.
    """

    def __init__(self, plan: Plan, families: tuple[Family, ...]) -> None:
        self._plan = plan
        self.families = families

    def resolve(self, key: str, value: Any, port: Port | None = None, family: Family = IPV4) -> Any:
        """Resolve the value of one key.

        If the key is in an interface's settings, `port` is that interface.
        """
        if isinstance(value, dict):
            if key in CANDIDATE_ROLES and (node := self._node(value.get("address"))):
                others = {name: item for name, item in value.items() if name != "address"}
                value = self.candidate_addresses(node, value) | others
            family = _family_of_text(value.get("group"))
            return {name: self.resolve(name, item, port, family) for name, item in value.items()}
        if key in ("address", "source", "ipv6_address", "local"):
            node, family = self._node(value), IPV6 if key == "ipv6_address" else family
            return format_address(node.address_in(family)) if node else value
        if not isinstance(value, list):
            return value
        if key == "rp":
            return [entry for item in value for entry in self.static_rps(item)]
        if key in ("senders", "sources", "candidate_rps") or (key == "neighbors" and port):
            on_link = port if key == "neighbors" else None
            return [text for item in value for text in self._prefixes(item, on_link)]
        return [self.resolve(key, item, port) for item in value]

    def static_rps(self, entry: Any) -> Iterator[Any]:
        """Resolve an entry of `rp`. An RP that is given by its name gets an entry per family."""
        node = self._node(entry.get("address")) if isinstance(entry, dict) else None
        if node is None:
            yield entry
            return
        for family in self._families_of(entry):
            resolved = entry | {"address": format_address(node.address_in(family))}
            if isinstance(groups := entry.get("groups"), list):
                resolved["groups"] = [each for each in groups if _family_of_text(each) is family]
            yield resolved

    def candidate_addresses(self, node: Node, role: Data) -> Data:
        """Return the settings that give a candidate BSR or RP this node's addresses."""
        addresses = (format_address(node.address_in(each)) for each in self._families_of(role))
        return dict(zip(("address", "ipv6_address"), addresses, strict=False))

    def _families_of(self, entry: Data) -> Iterable[Family]:
        """Return the families of an entry's `groups`, or else all of the router's."""
        groups = entry.get("groups")
        if not (isinstance(groups, list) and groups):
            return self.families
        return [family for family in Family if family in map(_family_of_text, groups)]

    def _prefixes(self, item: Any, port: Port | None) -> list[Any]:
        """Return a node's addresses as prefixes. With `port`, only those on that link."""
        node = self._node(item)
        if node is None:
            return [item]
        addresses: list[Address] = []
        for family in self.families:
            if port:
                addresses += [p.neighbor_address(family) for p in port.peers if p.node is node]
            else:
                addresses += node.all_addresses(family)
        return [str(Prefix.of(address)) for address in addresses]

    def _node(self, value: Any) -> Node | None:
        return self._plan.nodes.get(value) if isinstance(value, str) else None


def _family_of_text(written: Any) -> Family:
    return IPV6 if isinstance(written, str) and ":" in written else IPV4
