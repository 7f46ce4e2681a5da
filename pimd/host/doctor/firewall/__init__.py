"""The firewall check: finds rules that drop or translate PIM, IGMP, MLD or multicast data.

The nftables and iptables rules are converted to one common form. They are then evaluated on probes,
which are descriptions of sets of packets. No packet is sent.

- `sources` reads the rules from the kernel. The modules `nftables` and `iptables` parse them.
- `rules` defines the common form and evaluates it. `probes` builds the probes.
- `control` checks PIM, IGMP and MLD, and `data` checks multicast data.
- `inspector` runs the whole check and caches its results.
"""
