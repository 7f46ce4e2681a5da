"""Linkcast's forwarding: in the kernel beside either plane, and in Python as its reference."""
