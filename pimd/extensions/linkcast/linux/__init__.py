"""The driver that forwards Linkcast packets in the kernel, with an eBPF program."""
