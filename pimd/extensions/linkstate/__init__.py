"""Every router's links with their bandwidth and delay, known throughout one domain.

One `Database`, and two carriers that fill it: `flooding` between PIM neighbours, or the opaque LSAs
of an OSPF daemon. `service` says what this router's own links are, and `paths` searches the whole.
"""
