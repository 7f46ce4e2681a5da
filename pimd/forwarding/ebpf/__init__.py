"""Forwarding by a tc program, for kernels without multicast routing."""
