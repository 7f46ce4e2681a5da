"""Group-to-RP mapping: static RPs, and the Bootstrap Router (BSR) mechanism of RFC 5059.

A scope zone is the whole PIM domain, or a part of it that has a group range of its own. The
candidate BSRs of a zone elect one BSR. Candidate RPs (C-RPs) send their group ranges to the BSR by
unicast, and the BSR collects them in its C-RP-Set. From that it builds the RP-Set, the list of RPs
for each range, and floods it hop by hop in Bootstrap messages (BSMs). Every router stores the
RP-Set and applies the same hash, so all routers choose the same RP for a group.

- `scopes`: which group ranges belong to a zone.
- `mapping`: the RP-Set, and the choice of a group's RP from it (RFC 7761 4.7).
- `bsr`: the checks of received messages, and the list of scope zones.
- `zone`: the state machines of the BSR election.
- `bsm_store`: the last Bootstrap message of a zone, and the mappings learnt from it.
- `candidates`: the C-RP-Set that an elected BSR collects.
- `advertiser`: the Candidate-RP-Advertisements that this router sends.
- `flooding`: the interfaces on which Bootstrap messages are sent.
- `timing`: the timer values.
"""
