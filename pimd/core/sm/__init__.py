"""PIM Sparse Mode: RFC 7761 section 4, with a file for each state machine.

`Group` holds (*,G) state and `Flow` holds (S,G) and (S,G,rpt) state; the RFC's macros are their
methods. Messages and timers drive the machines directly. Events of the form "a macro becomes true"
are not sent by anyone: whatever changes state touches its tree, and `Tib.settle` has each touched
tree show its machines the macros' present values, until nothing changes any more.
"""
