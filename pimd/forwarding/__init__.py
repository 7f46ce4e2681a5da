"""The forwarding planes, which make the kernel forward multicast data as the core decides.

The core gives a plane one entry for each (S,G): an incoming interface and a set of outgoing ones.
The plane reports packets to the core in upcalls. There are four reasons for an upcall: a miss (the
packet has no entry), a packet on the wrong interface, a TTL that is too low, or a punt (the entry
asks for a copy of the packet, for example to put it into a Register).

- `plane` defines the methods of a plane, and `choose` opens the configured one.
- `ipmr` uses Linux's multicast routes, and `ebpf` uses tc programs.
- `held` keeps the first packets of a flow until it has an entry.
- `too_big` tells a source that its IPv6 packet is too large for a link.
- `links` reads the properties of devices, and sends packets directly on them.
- `netlink`, `tc`, `sockopts` and `timerfd` are small wrappers of the kernel's APIs.
"""
