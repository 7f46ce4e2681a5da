"""Warns of configured interfaces on which IPv6 cannot start, and of duplicate addresses."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pimd.config.model import Config
from pimd.core.io import Link
from pimd.host.kernel import Kernel
from pimd.wire.address import IPV6, format_address, is_link_local

# A problem is logged when this many consecutive polls have found it. A device that has just come up
# is without its link-local address for a moment.
POLLS = 3

_Problem = tuple[int, str, str]  # the device's index, the event's name, and the cause


class Ipv6Warnings:
    """Finds the problems, and reports each once while it lasts."""

    def __init__(self) -> None:
        self._polls: Counter[_Problem] = Counter()

    def new(self, kernel: Kernel, config: Config) -> Iterator[tuple[int, str, dict[str, Any]]]:
        """Yield the device's index, and the event's name and fields, for each problem to log."""
        self._polls = Counter({each: self._polls[each] + 1 for each in _problems(kernel, config)})
        for (index, name, why), polls in self._polls.items():
            if polls == POLLS:
                yield index, name, {"interface": kernel.devices[index].link.name, "why": why}


def _problems(kernel: Kernel, config: Config) -> Iterator[_Problem]:
    tentative = kernel.tentative
    for each in tentative:
        device = kernel.devices.get(each.ifindex)
        if each.dad_failed and device and device.link.name in config.interfaces:
            address = format_address(each.own.address)
            why = f"another machine on the link has {address}, so this router does not use it"
            yield each.ifindex, "duplicate-address", why
    waiting = {
        each.ifindex
        for each in tentative
        if is_link_local(each.own.address) and not each.dad_failed
    }
    for link, *_ in kernel.devices.values():
        expected = link.up and link.name in config.interfaces and link.index not in waiting
        if expected and not any(is_link_local(own.address) for own in link.addresses):
            yield link.index, "ipv6-not-running", _why_no_link_local_address(link)


def _why_no_link_local_address(link: Link) -> str:
    if link.mtu < IPV6.min_mtu:
        return f"its MTU is {link.mtu}, and IPv6 needs {IPV6.min_mtu}"
    setting = f"net/ipv6/conf/{link.name}/disable_ipv6"
    with suppress(OSError):
        if int(Path("/proc/sys", setting).read_text()):
            return f"IPv6 is disabled on it; run `sysctl -w {setting}=0`"
    return "it has no link-local address, which PIM and MLD need to send from"
