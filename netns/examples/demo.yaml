# A stream starts in Registers, moves to the shared tree through r3, then to the shortest path.
#
#   camera - r1 - r2 - r3 (RP)
#             \         \
#      alice - r5 ----- r4
#               \      /
#                 r6 - bob
name: demo
routers: [r1, r2, r3, r4, r5, r6]
hosts: {camera: r1, alice: r5, bob: r6}
links:
  - [r1, r2]
  - [r2, r3]
  - [r3, r4]
  - [r4, r5]
  - [r4, r6]
  - [r1, r5]
  - [r5, r6]
rp: r3
config:
  spt: {policy: threshold, rate: 100kbit, interval: 1s}   # so that the shared tree lasts a while
steps:
  - {at: 0s, join: alice, group: 239.1.1.1}
  - {at: 0.2s, join: bob, group: 239.1.1.1}
  - {at: 1s, send: camera, group: 239.1.1.1, pps: 100, for: 4s}
expect:
  # The margins are for a kernel whose ipmr plane cannot run the recovery scheme `complete`.
  - {receiver: alice, lost: {max: 10}, duplicates: {max: 10}, path: [r1, r5]}
  - {receiver: bob, lost: {max: 10}, duplicates: {max: 10}, path: [r1, r5, r6]}
