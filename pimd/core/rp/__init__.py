"""Group-to-RP mapping: static RPs, and the Bootstrap Router (BSR) mechanism of RFC 5059.

The candidate BSRs of a scope zone elect one BSR. Candidate RPs (C-RPs) send it their group ranges
by unicast. The BSR floods the resulting RP-Set hop by hop in Bootstrap messages (BSMs). Every
router stores the RP-Set and applies the same hash, so all choose the same RP for a group.

- `mapping`: the RP-Set, and the choice of a group's RP from it (RFC 7761 4.7).
- `bsr`: the checks of received messages, and the list of scope zones.
- `zone`: the state machines of the BSR election.
- `bsm_store`: the last Bootstrap message of a zone, and the mappings learnt from it.
- `candidates`: the C-RP-Set that an elected BSR collects.
- `advertiser`: the Candidate-RP-Advertisements that this router sends.
- `flooding`: the interfaces on which Bootstrap messages are sent.
- `timing`: the timer values.
"""
