"""Coordinated switching between the shared tree (RPT) and the shortest-path tree (SPT).

It follows Filali and Dabbous, "A QoS-Aware Switching Mechanism Between The Two Modes of PIM-SM".
Section and equation numbers in this package are those of that paper.

A receiver's router whose QoS requirement stays violated becomes the initiator switching receiver
(ISR). It sends a Switch Request to its switching point (SP), which is the first router with
different upstream neighbours on the two trees. The SP estimates the quality of the other tree (the
one that the flow does not use), and sends a Switch Coordination to every router that the switch
would move. If none refuses, a Switch Ack allows the ISR to join the other tree. If the switch still
harms a receiver, the SP undoes it. A switch "back" is one from the SPT to the shared tree.

The files are:
- `extension` connects the package to the core; `settings`, `commands` and `messages` define its
  configuration, command line and message formats.
- `database` holds a flow's state (the paper's Switching Data Base), and dispatches its messages.
- `receiver` is the ISR, `switching_point` is the SP, and `coordination` collects the answers.
- `undo` detects harm after a switch, and reverses that switch.
- `relay` and `stateless` forward messages between the ISR and the SP; `trees` finds a flow's
  neighbours on each tree.
- `eligibility` has the tests of section 5.4, and `estimate` predicts the other tree's quality.
- `path_probes`, `periodic_probes` and `monitor` measure delay, rate and loss.
- `rp_load` lets an overloaded RP start a switch.
"""

from pimd.core.extension import Extension, Platform


def make(platform: Platform) -> Extension:
    """Create the extension. It works on every forwarding plane."""
    # Imported here, because this package's settings are read even while it is off.
    from pimd.extensions.switching.extension import Switching

    return Switching()
