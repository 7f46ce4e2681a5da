"""The simulator: the real router cores, exchanging encoded IP packets on a virtual clock.

It stands in for the kernel and the wires, and for nothing else. `backend` builds a network from a
plan. A `Node` is an IP stack; a `Router` adds a core and a forwarding table, and a `Host` adds
sockets and IGMP. A `Device` is one end of a link.

A run depends only on its plan, its seed and the calls made. Each user of chance has its own
generator, seeded by name, so that a change in one place leaves the draws elsewhere as they were.
"""
