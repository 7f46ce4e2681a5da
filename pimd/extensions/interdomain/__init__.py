"""Multicast between domains: BGMP (RFC 3913) builds the trees, on routes from BGP (RFC 4271).

Each group has a root domain, which advertises the group's range in BGP and is the root of the
group's shared tree. The next-hop peer toward an address is the peer with the best BGP route to it.

Border routers and RPs have a BGP and a BGMP session with each peer. BGMP's shared tree is
bidirectional, but a forwarding entry has only one incoming interface. So that interface is chosen
for each source. A peer that sends us a source's packets on their way to the root domain says so
with BGMP's Poison-Reverse bit (PR-bit). The incoming interface leads to that peer. If there is no
such peer, the interface leads to the next-hop peer toward the group's root domain.

- `speaker` owns the peers (`peering`), and dispatches the messages of each `session`.
- `rib` holds BGP's routes, selects the best, and advertises them.
- `trees` handles BGMP's Joins and Prunes, and `poison_reverse` the PR-bit. Both send through
  `update_queue`. `old_paths` has the timers that end an old path after a route change.
- `join_via` directs the PIM Joins inside a domain to the right border router.
- `reservations` translates the QoS extension's messages (docs/qos.md) to BGMP attributes and back.
- `bgp`, `bgmp`, `framing` and `messages` are the wire formats. `decode`, `layers` and dissector.lua
  show them in `pimd decode`, scapy and Wireshark.
- `extension` has the core's hooks, and `settings` the configuration.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    # Imported here, because this package's settings are read even while the extension is off.
    from pimd.extensions.interdomain.extension import Interdomain

    return Interdomain()
