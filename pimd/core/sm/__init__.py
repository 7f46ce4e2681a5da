"""PIM Sparse Mode: the state and the state machines of RFC 7761 section 4.

A `Group` holds (*,G) state, and a `Flow` holds (S,G) and (S,G,rpt) state. The RFC's macros are
their methods, under the RFC's names in lower case. In the formulas, (+) is the union of two sets
and (-) is their difference.

Messages and timers pass events to the state machines directly. Events such as "JoinDesired becomes
true" arise in another way. Code that changes state calls `mark_changed` on the tree, which is a
`Group` or a `Flow`. The `Tib` (Tree Information Base) holds all trees. `Tib.settle` later
re-evaluates the macros of each marked tree and passes any change to its state machines, until
nothing changes. It then updates the forwarding entries and deletes unused state. In this package,
a method named `review` does this re-evaluation for one tree or one state machine.

A number such as 4.5.1 is a section of RFC 7761. An "olist" is a set of outgoing interfaces.

- tib.py, tree.py, group.py, flow.py: the state and its macros (4.1).
- data.py: the forwarding rules (4.2).
- activity.py, local_source.py: whether a source still sends, and sources on this machine.
- register.py, register_sender.py: Registers at the DR (4.4.1).
- rendezvous.py, handover.py: Registers at the RP, and its change to native forwarding (4.4.2).
- downstream.py, downstream_rpt.py: received Joins and Prunes (4.5.1 to 4.5.3).
- upstream.py, upstream_rpt.py, outbox.py: sent Joins and Prunes (4.5.4 to 4.5.7).
- asserts.py: the Assert election (4.6).
- messages.py: turns received Join/Prune and Assert messages into events.
- quotas.py: limits on the number of routes that one neighbour or interface can cause.
- tables.py: small tables that take no memory while they are empty.
"""
