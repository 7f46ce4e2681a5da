"""QoS Join: source trees with reserved bandwidth.

It follows Kato, Ueno, Mukaiyama and Suzuki, "Making QoS Aware Multicast Scalable in Terms of Link
State Advertisement". Section numbers in this package are those of that paper.

A last-hop router finds a path with enough bandwidth in the link-state database, and sends a QoS
Join along it. Each router reserves the rate on its own link before it forwards the Join, so no link
is overbooked even if the link state is out of date. The answer is a QoS Confirm, or a Join-NACK,
which is a refusal. A router changes its RPF neighbour only after a Confirm, so a failed attempt
disturbs no traffic. After the Confirm, ordinary PIM Joins follow the reserved links.

The files are:
- `extension` connects the package to the core. `settings` has the configuration, `commands` the
  command line, and `messages` the message formats. `report` describes the state to the operator.
- `reservation` is one flow's state at one router. Its downstream side is a `local_request` and a
  `branch` for each neighbour; its upstream side is an `upstream_join`. `shared_state` has the
  objects that all reservations use.
- `upstream` and `route_search` select the route, and `sending` sends a message on it.
- `path_change` moves a reservation to an Assert winner, or to a path that `better_route` has found.
  `hold_down` keeps a reservation away from a neighbour that has lost an Assert.
- `admission` counts what is reserved on each interface, and `linux.htb` enforces it; `requests` has
  what these two modules send to each other.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    """Create the extension. It works on every forwarding plane."""
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.qos.extension import Qos

    return Qos()
