"""Connects the nodes' ports and impairs the links. It works in the wiring namespace (network.py).

    point to point    node a ══ peer a ⇄ peer b ══ node b              ══ a veth pair
    LAN               node a ══ peer a ⇄ LAN veth a ══ bridge          ⇄  a tc redirect each way

A frame that a port sends arrives at the port's veth peer. A tc filter redirects it to the port's
egress device: the other port's peer, or the port's own veth to the bridge. The qdiscs of the egress
device impair it: netem for delay, jitter and loss, and TBF for the rate. If the kernel has no
netem, the redirect is removed, and a process (delay.py) carries the frames to the egress device.

A port loses carrier when its veth peer is set down. Its own device stays up with its addresses.
"""

import asyncio
import errno
import struct
import time
from typing import Any

from pyroute2 import NetlinkError
from pyroute2.netlink.rtnl.tcmsg import sched_netem

from netns.errors import LabError
from netns.live.delay import DelayLine, DelaySettings
from netns.live.devices import MAX_MTU, Device, bridge, bridge_port, egress_device, port_peer
from netns.live.network import Network
from netns.topology.plan import LOOPBACK_INDEX, Impairment, Link, Port

_ETH_P_ALL = 3
# The tc handles of the qdiscs. A handle plus 1 is that qdisc's first class.
_INGRESS, _NETEM, _TBF, _PFIFO = 0xFFFF0000, 0x10000, 0x20000, 0x30000
_ROOT = 0xFFFFFFFF  # TC_H_ROOT
_MAX_RATE = 2**32 - 2  # bytes a second; just below the largest value of tc's 32-bit rate field
_NETEM_LIMIT = 1_000_000  # packets that netem may hold
_CARRIER_TIMEOUT = 10  # seconds for the kernel to act on a change of carrier
# TBF's burst, in seconds at the link's rate. It lets a link catch up after a late timer.
_BURST = 0.002
_LONGEST_DELAY = 270.0  # seconds; about the longest delay that fits in netem's 32-bit field
# A netlink attribute with a `struct tc_sizespec` (see tc-stab(8)). Its overhead of -14 takes the
# Ethernet header off each frame's size, so that rates count IP bytes.
_IP_SIZE_TABLE = struct.pack("HHBBhiIIII", 28, 1, 0, 0, 0, -14, 1, 0, 0, 0)


class Links:
    """Creates the devices, filters and qdiscs of the links, and updates them from the plan."""

    def __init__(self, network: Network, delay_line: DelayLine) -> None:
        self._network = network
        self._delay_line = delay_line
        self._has_netem = False
        self._applied_impairments: dict[Port, Impairment] = {}
        self._running: set[Port] = set()
        self._ports_with_delay_line: set[Port] = set()
        # netem is never removed from a port, because that would drop the packets that it holds.
        self._ports_with_netem: set[Port] = set()
        self._ports_with_tbf: set[Port] = set()

    @property
    def _wiring(self) -> Any:
        """The netlink socket of the wiring namespace."""
        return self._network.wiring.netlink

    async def build(self) -> None:
        self._has_netem = await self._probe_netem()
        links = self._network.plan.links
        for link in links:
            await self._add(link)
            await self._apply(link)
        for link in links:
            await self._wait_for_carrier(link)

    async def update(self, link: Link) -> None:
        if await self._apply(link):
            await self._wait_for_carrier(link)

    async def _probe_netem(self) -> bool:
        """Return whether the kernel has netem, by adding it to the unused loopback device."""
        try:
            await self._wiring.tc("add", "netem", LOOPBACK_INDEX, _NETEM, delay=0)
        except NetlinkError as error:
            if error.code not in (errno.ENOENT, errno.EOPNOTSUPP):
                raise
            return False
        return True

    async def _add(self, link: Link) -> None:
        for port in link.ports:
            await self._network.add_port(port)
            await self._wiring.tc("add", "ingress", port_peer(port).ifindex, _INGRESS)
            self._applied_impairments[port] = Impairment(mtu=port.impairment.mtu)
        if link.is_lan:
            await self._add_bridge(link)
        for port in link.ports:
            await self._redirect(port_peer(port), egress_device(port))

    async def _add_bridge(self, link: Link) -> None:
        lan = bridge(link)
        await self._wiring.link(
            "add",
            kind="bridge",
            ifname=lan.name,
            index=lan.ifindex,
            br_mcast_snooping=0,
            br_forward_delay=0,
            state="up",
        )
        for port in link.ports:
            lan_veth, bridge_end = egress_device(port), bridge_port(port)
            await self._wiring.link(
                "add",
                kind="veth",
                ifname=bridge_end.name,
                index=bridge_end.ifindex,
                mtu=MAX_MTU,
                VETH_INFO_PEER=self._network.veth_peer(lan_veth),
            )
            await self._wiring.link("set", index=lan_veth.ifindex, state="up")
            await self._wiring.link("set", index=bridge_end.ifindex, master=lan.ifindex, state="up")
            await self._wiring.tc("add", "ingress", lan_veth.ifindex, _INGRESS)
            await self._redirect(lan_veth, port_peer(port))

    async def _redirect(self, source: Device, target: Device) -> None:
        """Add a tc filter that sends every frame that arrives on `source` out of `target`."""
        action = {"kind": "mirred", "direction": "egress", "action": "redirect"}
        await self._wiring.tc(
            "add-filter",
            "u32",
            source.ifindex,
            parent=_INGRESS,
            prio=1,
            protocol=_ETH_P_ALL,
            target=1,
            keys=["0x0/0x0+0"],  # a mask of 0 matches every frame
            action=action | {"ifindex": target.ifindex},
        )

    async def _apply(self, link: Link) -> bool:
        """Apply the link's impairments and state, and return whether a carrier changed."""
        for port in link.ports:
            if port.impairment != self._applied_impairments[port]:
                await self._impair(port, self._applied_impairments[port], port.impairment)
                self._applied_impairments[port] = port.impairment
        changed = [port for port in link.ports if port.running != (port in self._running)]
        for port in changed:
            state = "up" if port.running else "down"
            await self._wiring.link("set", index=port_peer(port).ifindex, state=state)
            if port.running:
                self._running.add(port)
            else:
                self._running.remove(port)
            if not port.running and port in self._ports_with_delay_line:
                self._delay_line.drop_delayed_frames(port_peer(port).name)
        return bool(changed)

    async def _wait_for_carrier(self, link: Link) -> None:
        """Wait until the kernel has acted on a change of carrier. It drops packets until then."""
        deadline = time.monotonic() + _CARRIER_TIMEOUT
        for port in link.ports:
            devices = [(self._network.nodes[port.node].netlink, port.index, port.running)]
            if link.is_lan:
                devices.append((self._wiring, egress_device(port).ifindex, True))
            for netlink, index, up in devices:
                while await _is_operational(netlink, index) != up:
                    if time.monotonic() > deadline:
                        raise LabError(
                            f"{port.node.name}: {port.name} does not take the state of its link; "
                            "was it set down inside the node?"
                        )
                    await asyncio.sleep(0.001)

    async def _impair(self, port: Port, old: Impairment, new: Impairment) -> None:
        if new.mtu != old.mtu:
            await self._network.nodes[port.node].netlink.link("set", index=port.index, mtu=new.mtu)
        if self._has_netem:
            await self._set_netem(port, new)
        elif (new.delay, new.jitter, new.loss) != (old.delay, old.jitter, old.loss):
            await self._set_delay_line(port, new)
        if (new.rate, new.queue, new.mtu) != (old.rate, old.queue, old.mtu):
            await self._set_rate(port, new)

    async def _set_netem(self, port: Port, impairment: Impairment) -> None:
        if impairment.delay + impairment.jitter > _LONGEST_DELAY:
            raise LabError(f"{port.link.name}: netem cannot delay by over {_LONGEST_DELAY:g} s")
        if (
            impairment.delay
            or impairment.jitter
            or impairment.loss
            or impairment.rate
            or port in self._ports_with_netem
        ):
            self._ports_with_netem.add(port)
            settings = {
                "delay": round(impairment.delay * 1e6),
                "jitter": round(impairment.jitter * 1e6),
                "loss": impairment.loss * 100,
                "limit": _NETEM_LIMIT,
                "rate": _MAX_RATE,  # if it has a rate, netem keeps the order despite jitter
            }
            # pyroute2 would treat a `rate` keyword as the rate of an estimator.
            options = sched_netem.get_parameters(settings)
            attributes = [
                ("TCA_KIND", "netem"),
                ("TCA_OPTIONS", options),
                ("TCA_STAB", _IP_SIZE_TABLE),
            ]
            index = egress_device(port).ifindex
            await self._wiring.tc("replace", None, index, _NETEM, parent=_ROOT, attrs=attributes)

    async def _set_delay_line(self, port: Port, impairment: Impairment) -> None:
        source, target = port_peer(port), egress_device(port)
        if impairment.delay or impairment.jitter or impairment.loss:
            self._delay_line.set(
                source.name,
                DelaySettings(target.name, impairment.delay, impairment.jitter, impairment.loss),
            )
            if port not in self._ports_with_delay_line:
                await self._wiring.tc("del-filter", index=source.ifindex, parent=_INGRESS)
                self._ports_with_delay_line.add(port)
        else:
            await self._redirect(source, target)
            self._ports_with_delay_line.remove(port)

    async def _set_rate(self, port: Port, impairment: Impairment) -> None:
        """Limit a port's rate with TBF. An existing limit is lifted by setting the maximum rate."""
        if not impairment.rate and port not in self._ports_with_tbf:
            return
        self._ports_with_tbf.add(port)
        index = egress_device(port).ifindex
        # From here on, the rate is in bytes a second.
        rate = max(1, min(round(impairment.rate / 8), _MAX_RATE)) if impairment.rate else _MAX_RATE
        placement = (
            {"parent": _NETEM + 1} if self._has_netem else {"parent": _ROOT, "stab": _IP_SIZE_TABLE}
        )
        # The bucket holds at least one frame. 32 bytes are room for the link-layer header.
        burst = impairment.mtu + 32 + rate * _BURST
        if burst / rate > _LONGEST_DELAY:  # TBF stores the burst as a time, also in 32 bits
            raise LabError(
                f"{port.link.name}: the kernel cannot limit a rate to {impairment.rate:g} bit/s"
            )
        limit = max(1, impairment.queue) * impairment.mtu
        await self._wiring.tc(
            "replace", "tbf", index, _TBF, rate=rate, burst=burst, limit=limit, **placement
        )
        # TBF's own queue is limited in bytes, so a pfifo provides the limit in packets.
        await self._wiring.tc(
            "replace", "pfifo", index, _PFIFO, parent=_TBF + 1, limit=max(1, impairment.queue)
        )


async def _is_operational(netlink: Any, index: int) -> bool:
    replies = await netlink.link("get", index=index)
    return bool(replies[0].get("operstate") == "UP")
