"""Linkcast: multicast in which each packet carries its own distribution tree.

It follows Bag-Mohammadi, Samadian-Barzoki and Yazdani, "Linkcast: Fast and Scalable Multicast
Routing Protocol". Section numbers in this package are those of that paper.

Every router gives each of its links a local ID. A receiver's router sends Linkcast's own Joins
toward the source, and each router on the path appends its link IDs. The source's router builds a
tree from those paths, encodes it, and puts that tree code into each data packet. The routers in
between (transit routers) forward by the code alone, so they keep no state for any group.

The files are:
- `extension` connects the package to the core. It forwards the control messages, which `messages`
  defines. `settings` has the configuration.
- `links` assigns those link IDs. Each stands for a virtual link: the connection from this router to
  one neighbour. So on a LAN, a router has one ID for each neighbour.
- `members` and `receiver` run on a receiver's router.
- `sender` and `topology` run on the source's router.
- `transit` and `upstream` make the tree follow a change of the unicast routes.
- `encapsulation` has the data header and the tree codes; `decode` and `layers` display them.
- `forwarder` forwards data in the simulator, and `linux` forwards it in the kernel.
- `requests` defines the commands that configure both forwarders.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    """Create the extension. It has its own forwarders, so it works with any forwarding plane."""
    # Imported here, because this package's settings are read even while the extension is off.
    from pimd.extensions.linkcast.extension import Linkcast

    return Linkcast()
