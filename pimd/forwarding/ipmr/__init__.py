"""The ipmr plane: forwarding by Linux's own multicast routes, which `ip mroute` shows.

It serves IPv4 with the kernel's ipmr, and IPv6 with its ip6mr. There is one plane object for each
family and VRF, with its own table, devices and filters.

The kernel forwards almost every packet by itself. `plane` turns the core's entries into routes,
with `table` (entries and counters), `routes` (rtnetlink) and `mroute` (the multicast routing
socket). `misses` holds a flow's packets until it has an entry. Where ipmr alone is not enough, the
plane adds devices and tc filters:

- The veth pair `pimd-in` and `pimd-out` (`veth`). Packets that the daemon forwards itself must pass
  the firewall, so the daemon makes them arrive on an interface again and the kernel routes them
  (`injector`). Filters also use the pair to redirect packets to the daemon.
- A test packet through that pair (`register_firewall`), to learn whether the firewall allows a
  flow. The kernel hands packets to the DR for Registers without asking netfilter.
- An IPsec (xfrm) policy (`local_members`), so that local sockets do not get an injected packet
  twice.
- The ifb device `pimd-gso` (`gso`), because ipmr treats a GSO or GRO packet as one large datagram.
- Egress filters that copy packets which this machine sends and ipmr never sees: those of VXLAN
  devices, which are then routed (`vxlan`), and those of sockets without IP_MULTICAST_LOOP, which
  are logged (`unlooped`).
- Packet sockets that serve source-specific local members (`source_members`) and report packets with
  TTL 1 (`low_ttl`).
- Filters that pass a flow to the daemon while it changes its path (`moves`, `move`), because a
  route has only one incoming interface, and tree recovery (docs/recovery.md) needs two. `merge`
  finds the duplicates.
- A second routing table (`second_table`) for the same purpose, if the kernel has one and the
  recovery scheme does not look for duplicates.
- Filters and a rule that keep ip6mr from routing this machine's own packets again (`own_packets`).

`devices` creates the devices, `conditions` and `filters` build the classic BPF filters, and
`interface_filters` adds those that every interface has. `pending_warnings` collects what the kernel
has refused, and `leftovers` removes what a killed daemon has left. `adoption` takes over the routes
of an earlier daemon.
"""
