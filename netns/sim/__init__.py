"""The simulator backend. The daemon's real cores exchange encoded IP packets on a virtual clock.

Only the kernel and the links are simulated. backend.py builds a network from a plan. A `Node` is an
IP stack. A `Router` adds an `Instance` for each address family, with a core and a forwarding table.
A `Host` adds sockets, IGMP and MLD. A `Device` is one end of a link.

A run depends only on its plan, its seed and the calls made. Each component has its own random
generator, seeded by its name, so a change in one component does not affect the others' numbers.
"""
