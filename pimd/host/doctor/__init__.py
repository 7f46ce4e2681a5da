"""Checks of the machine for settings that break multicast. They change nothing and send nothing.

Each check takes a `Setup`, which says what the router is meant to do, and a `Machine`, which reads
the kernel, and yields findings. `checks` runs them all, and `monitor` repeats that in the daemon.
"""
