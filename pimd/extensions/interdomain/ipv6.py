"""Tells the operator that IPv6 trees end at the domain's border. BGP and BGMP run only for IPv4."""

from collections.abc import Iterator

from pimd.core.extension import Extension
from pimd.core.sm.flow import Flow
from pimd.core.sm.group import Group
from pimd.extensions.interdomain.settings import ONLY_IPV4, InterdomainSettings
from pimd.wire.address import IPV6, Address, format_address


class Ipv6Border(Extension):
    """The IPv6 part of a border router. It warns of each tree that would leave the domain."""

    families = (IPV6,)

    def explain(self, group: Address, source: Address | None) -> Iterator[str]:
        yield (
            f"This is a border router, and {ONLY_IPV4}. "
            f"So {format_address(group)} is neither joined in another domain nor offered to one."
        )

    def flow_settled(self, flow: Flow) -> None:
        self._check(flow)

    def group_settled(self, star_g: Group) -> None:
        self._check(star_g)

    def _check(self, tree: Flow | Group) -> None:
        """Warn if the tree's Join would have to go to another domain."""
        context, interface = self.router.context, tree.path.interface
        if not (tree.upstream.joined and interface) or tree.path.connected:
            return
        peers = InterdomainSettings.of(context.config).peers
        if any(peer.interface == interface.name for peer in peers):
            group = format_address(tree.group)
            context.warn("not-joined", ONLY_IPV4, group=group, interface=interface.name)
