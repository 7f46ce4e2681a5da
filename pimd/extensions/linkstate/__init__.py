"""The link-state database: every link of one domain, with its bandwidth and delay.

Bandwidth reservation searches it for paths (Kato et al., section 3.1), and coordinated switching
reads a path's delay from it. Each router originates one advertisement for each of its interfaces.
The protocol that distributes them is called the carrier. It is either the built-in flooding between
PIM neighbours, or OSPF.

The files are:
- `service` originates this router's advertisements, and `probe` measures the delay for them.
- `flooding` is the built-in carrier. `opaque` puts the advertisements into OSPF's opaque LSAs.
- `requests` and `linux` connect `opaque` to FRR's ospfd.
- `database` stores the advertisements, and `paths` searches them.
- `messages` and `settings` define the wire formats and the configuration.
"""
