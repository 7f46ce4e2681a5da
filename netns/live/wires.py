"""The links, in the switch room: what joins the ports, and what impairs them.

    point to point    node a ══ jack a ⇄ jack b ══ node b          ══ a veth pair
    LAN               node a ══ jack a ⇄ plug a ══ bridge          ⇄  a tc redirect each way

What a port sends comes in at its jack, and is redirected to its outlet: the other jack, or its own
plug. The outlet's qdiscs impair it: netem for delay, jitter and loss, TBF for the rate. Without
netem the redirect is taken away, and the delay line carries the frames to the outlet instead.

A port loses carrier when its jack is set down. Its own device stays up and keeps its addresses.
"""

import asyncio
import errno
import struct
import time
from typing import Any

from pyroute2 import NetlinkError
from pyroute2.netlink.rtnl.tcmsg import sched_netem

from netns.errors import LabError
from netns.live.delay import DelayLine, Lane
from netns.live.devices import ANY_MTU, Device, bridge, bridge_port, jack, outlet
from netns.live.network import Network
from netns.topology.plan import Impairment, Link, Port

_ALL_PROTOCOLS = 3
_INGRESS, _NETEM, _BUCKET, _QUEUE = 0xFFFF0000, 0x10000, 0x20000, 0x30000
_ROOT = 0xFFFFFFFF
_FASTEST = 2**32 - 1  # bytes a second
_IN_FLIGHT = 1_000_000  # packets that netem may hold
_BURST = 0.002  # seconds of its rate that a link may send at once, to make up for a late timer
_LONGEST_DELAY = 270.0  # seconds that netem's 32 bits can hold
# A size table that takes the Ethernet header off each frame, so that rates count IP bytes.
_IP_BYTES = struct.pack("HHBBhiIIII", 28, 1, 0, 0, 0, -14, 1, 0, 0, 0)


class Wires:
    def __init__(self, network: Network, delay_line: DelayLine) -> None:
        self._network = network
        self._delay_line = delay_line
        self._has_netem = False
        self._shapes: dict[Port, Impairment] = {}
        self._running: set[Port] = set()
        self._diverted: set[Port] = set()  # through the delay line
        self._queued: set[Port] = set()  # these keep their qdiscs: removing one would lose packets
        self._limited: set[Port] = set()

    @property
    def _switch(self) -> Any:
        return self._network.switch.netlink

    async def build(self) -> None:
        self._has_netem = await self._probe_netem()
        links = self._network.plan.links
        for link in links:
            await self._add(link)
            await self._apply(link)
        for link in links:
            await self._settle(link)

    async def update(self, link: Link) -> None:
        if await self._apply(link):
            await self._settle(link)

    async def _probe_netem(self) -> bool:
        try:
            await self._switch.tc("add", "netem", 1, _NETEM, delay=0)
        except NetlinkError as error:
            if error.code not in (errno.ENOENT, errno.EOPNOTSUPP):
                raise
            return False
        return True

    async def _add(self, link: Link) -> None:
        for port in link.ports:
            await self._network.add_port(port)
            await self._switch.tc("add", "ingress", jack(port).ifindex, _INGRESS)
            self._shapes[port] = Impairment(mtu=port.impairment.mtu)
        if link.is_lan:
            await self._add_bridge(link)
        for port in link.ports:
            await self._redirect(jack(port), outlet(port))

    async def _add_bridge(self, link: Link) -> None:
        lan = bridge(link)
        await self._switch.link(
            "add",
            kind="bridge",
            ifname=lan.name,
            index=lan.ifindex,
            br_mcast_snooping=0,
            br_forward_delay=0,
            state="up",
        )
        for port in link.ports:
            plug, inner = outlet(port), bridge_port(port)
            await self._switch.link(
                "add",
                kind="veth",
                ifname=inner.name,
                index=inner.ifindex,
                mtu=ANY_MTU,
                VETH_INFO_PEER=self._network.veth_peer(plug),
            )
            await self._switch.link("set", index=plug.ifindex, state="up")
            await self._switch.link("set", index=inner.ifindex, master=lan.ifindex, state="up")
            await self._switch.tc("add", "ingress", plug.ifindex, _INGRESS)
            await self._redirect(plug, jack(port))

    async def _redirect(self, source: Device, target: Device) -> None:
        action = {"kind": "mirred", "direction": "egress", "action": "redirect"}
        await self._switch.tc(
            "add-filter",
            "u32",
            source.ifindex,
            parent=_INGRESS,
            prio=1,
            protocol=_ALL_PROTOCOLS,
            target=1,
            keys=["0x0/0x0+0"],
            action=action | {"ifindex": target.ifindex},
        )

    async def _apply(self, link: Link) -> bool:
        """Returns whether a carrier changed."""
        for port in link.ports:
            if port.impairment != self._shapes[port]:
                await self._impair(port, self._shapes[port], port.impairment)
                self._shapes[port] = port.impairment
        changed = [port for port in link.ports if port.running != (port in self._running)]
        for port in changed:
            state = "up" if port.running else "down"
            await self._switch.link("set", index=jack(port).ifindex, state=state)
            self._running ^= {port}
            if not port.running and port in self._diverted:
                self._delay_line.cut(jack(port).name)
        return bool(changed)

    async def _settle(self, link: Link) -> None:
        """The kernel acts on a change of carrier a moment later, and drops packets until then."""
        deadline = time.monotonic() + 10
        for port in link.ports:
            devices = [(self._network.nodes[port.node].netlink, port.index, port.running)]
            if link.is_lan:
                devices.append((self._switch, outlet(port).ifindex, True))
            for netlink, index, up in devices:
                while ((await netlink.link("get", index=index))[0].get("operstate") == "UP") != up:
                    if time.monotonic() > deadline:
                        raise LabError(
                            f"{port.node.name}: {port.name} does not follow its link; "
                            "was it set down inside the node?"
                        )
                    await asyncio.sleep(0.001)

    async def _impair(self, port: Port, old: Impairment, new: Impairment) -> None:
        if new.mtu != old.mtu:
            await self._network.nodes[port.node].netlink.link("set", index=port.index, mtu=new.mtu)
        if self._has_netem:
            await self._set_netem(port, new)
        elif (new.delay, new.jitter, new.loss) != (old.delay, old.jitter, old.loss):
            await self._set_lane(port, new)
        if (new.rate, new.queue, new.mtu) != (old.rate, old.queue, old.mtu):
            await self._set_rate(port, new)

    async def _set_netem(self, port: Port, shape: Impairment) -> None:
        if shape.delay + shape.jitter > _LONGEST_DELAY:
            raise LabError(f"{port.link.name}: netem cannot delay by over {_LONGEST_DELAY:g} s")
        if shape.delay or shape.jitter or shape.loss or shape.rate or port in self._queued:
            self._queued.add(port)
            settings = {
                "delay": round(shape.delay * 1e6),
                "jitter": round(shape.jitter * 1e6),
                "loss": shape.loss * 100,
                "limit": _IN_FLIGHT,
                "rate": _FASTEST - 1,  # with any rate at all, netem keeps the order under jitter
            }
            # As a keyword, pyroute2 would take the rate for that of an estimator.
            options = sched_netem.get_parameters(settings)
            attributes = [("TCA_KIND", "netem"), ("TCA_OPTIONS", options), ("TCA_STAB", _IP_BYTES)]
            index = outlet(port).ifindex
            await self._switch.tc("replace", None, index, _NETEM, parent=_ROOT, attrs=attributes)

    async def _set_lane(self, port: Port, shape: Impairment) -> None:
        source, target = jack(port), outlet(port)
        if shape.delay or shape.jitter or shape.loss:
            self._delay_line.set(
                source.name, Lane(target.name, shape.delay, shape.jitter, shape.loss)
            )
            if port not in self._diverted:
                await self._switch.tc("del-filter", index=source.ifindex, parent=_INGRESS)
                self._diverted.add(port)
        else:
            await self._redirect(source, target)
            self._diverted.remove(port)

    async def _set_rate(self, port: Port, shape: Impairment) -> None:
        if not shape.rate and port not in self._limited:
            return
        self._limited.add(port)
        index = outlet(port).ifindex
        rate = max(1, min(round(shape.rate / 8), _FASTEST - 1)) if shape.rate else _FASTEST - 1
        place = {"parent": _NETEM + 1} if self._has_netem else {"parent": _ROOT, "stab": _IP_BYTES}
        burst = shape.mtu + 32 + rate * _BURST
        if burst / rate > _LONGEST_DELAY:
            raise LabError(f"{port.link.name}: the kernel cannot shape to {shape.rate:g} bit/s")
        limit = max(1, shape.queue) * shape.mtu
        await self._switch.tc(
            "replace", "tbf", index, _BUCKET, rate=rate, burst=burst, limit=limit, **place
        )
        # TBF's own queue is measured in bytes.
        await self._switch.tc(
            "replace", "pfifo", index, _QUEUE, parent=_BUCKET + 1, limit=max(1, shape.queue)
        )
