"""The forwarding planes, which make the kernel forward multicast data as the core decides.

The core gives a plane one entry for each (S,G): an incoming interface and a set of outgoing ones.
The plane reports packets back in upcalls: a cache miss, a packet on the wrong interface, a TTL that
is too low, or a punt (a packet that the entry asks to see, for example to put it into a Register).

- `plane` is the interface, and `choose` opens the plane that the configuration asks for.
- `ipmr` uses Linux's multicast routes, and `ebpf` uses tc programs.
- `held` keeps the first packets of a flow until it has an entry.
- `links` reads the properties of devices, and sends packets directly on them.
- `netlink`, `tc` and `sockopts` are small wrappers of the kernel's interfaces.
"""
