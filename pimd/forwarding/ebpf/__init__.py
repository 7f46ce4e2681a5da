"""The ebpf plane: forwarding by tc programs, which needs no multicast routing in the kernel.

A program on each interface's ingress looks a packet up by (S,G) in a map, and sends a clone to each
outgoing interface. It reports packets to the daemon through a ring buffer. A program on the egress
handles the packets that applications on the router itself send, or whose group they have joined.

- forward.c has the programs, digest.h the detection of duplicates, and common.h the parts that the
  Linkcast extension also uses. The headers with 4 or 6 in their names have what differs between the
  address families. scripts/build-bpf compiles them to forward.o and forward6.o.
- `plane` is the daemon's side, and `layout` encodes and decodes the C structures.
- `libbpf` loads the programs, and `filters` attaches them to interfaces.
- `local` delivers packets to local sockets, and `offload` splits GSO and GRO packets.
"""
