"""The PIM-SM router (RFC 7761), without any I/O.

`router.Router` takes packets, link and route changes and the time as inputs. It returns packets to
send and forwarding entries to install as outputs. The daemon and the simulator run this same code.

- `io` defines the inputs and outputs. `context` and `timers` hold what all parts share.
- `intake`, `senders` and `boundaries` check a received message before it is processed.
- `interfaces`, `neighbors` and `hello` do neighbour discovery and the DR election.
- `igmp`, `members` and `membership` track the receivers on each link.
- `rpf` finds the RPF neighbour toward an address, and `rp` finds the RP of a group.
- `sm` has the (*,G) and (S,G) state and the state machines of PIM-SM.
- `show`, `explain`, `limits` and `refused_flows` report the state to the operator.
- `shared_links` prevents duplicate packets where a macvlan device and its parent both run PIM.
- `extension` defines the hooks by which extensions change the router.
- `seams` lets an extension use the names that those hooks had in pimd's first release.
"""
