# Six domains: the shared tree by the root, then a reservation with crankback.
#
# Figures 1 and 7 of "Making QoS Aware Multicast Scalable in Terms of Link State Advertisement".
# Domain 10 has the sender, 20 the receiver, and 30 is the group's root. The stream first comes by
# the shared tree: 10, 3, 30, 2, 20. The request tries domain 1, whose inner link is too thin, gets
# a Join-NACK, and succeeds through 2 and 3. With 10mbit there, it goes through 1.
name: domains
routers:
  rs1: {domain: 10}
  Rs: {domain: 10}
  R11: {domain: 1}
  R15: {domain: 1}
  R21: {domain: 2}
  R23: {domain: 2}
  R31: {domain: 3}
  R33: {domain: 3}
  root: {domain: 30}
  Rr: {domain: 20}
  rr2: {domain: 20}
  rr1: {domain: 20}
hosts: {sender: rs1, member: rr1}
links:
  - {between: [R15, R11], rate: 1mbit, delay: 1ms}
  - {between: [rs1, Rs], rate: 20mbit, delay: 1ms}
  - {between: [Rs, R15], rate: 20mbit, delay: 1ms}
  - {between: [R11, Rr], rate: 20mbit, delay: 1ms}
  - {between: [Rs, R33], rate: 20mbit, delay: 1ms}
  - {between: [R33, R31], rate: 20mbit, delay: 1ms}
  - {between: [R31, R23], rate: 20mbit, delay: 1ms}
  - {between: [R23, R21], rate: 20mbit, delay: 1ms}
  - {between: [R21, Rr], rate: 10mbit, delay: 1ms}
  - {between: [R31, root], delay: 10ms}
  - {between: [root, R23], delay: 10ms}
  - {between: [Rr, rr2], rate: 20mbit, delay: 1ms}
  - {between: [rr2, rr1], rate: 10mbit, delay: 1ms}
roots: {239.1.0.0/16: 30}
config: {qos: {enabled: true}}
steps:
  - {at: 0s, join: member, group: 239.1.1.1}
  - {at: 0.5s, send: sender, group: 239.1.1.1, pps: 100, for: 6s}
  - {at: 3s, join: member, group: 239.1.1.1, reserve: 4mbit}
expect:
  - {receiver: member, path: [rs1, Rs, R33, R31, R23, R21, Rr, rr2, rr1]}
