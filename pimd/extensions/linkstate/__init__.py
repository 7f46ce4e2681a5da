"""The link-state database: every link of one domain, with its bandwidth and delay.

QoS Join searches it for paths (Kato et al., section 3.1), and coordinated switching reads a path's
delay from it. Each router originates one advertisement for each of its interfaces. A carrier
distributes them: either the built-in flooding between PIM neighbours, or an OSPF daemon.

The files are:
- `service` originates this router's advertisements, and `probe` measures the delay for them.
- `flooding` and `opaque` are the two carriers; `requests` and `linux` connect `opaque` to ospfd.
- `database` stores the advertisements, and `paths` searches them.
- `messages` and `settings` define the wire formats and the configuration.
"""
