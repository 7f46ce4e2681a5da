# The tree follows FRR's OSPF around a failed link.
name: ospf
igp: ospf
routers: [r1, r2, r3, r4]
hosts: {src: r1, rcv: r4}
links:
  - {between: [r1, r2], cost: 1}
  - {between: [r2, r4], cost: 1}
  - {between: [r1, r3], cost: 5}
  - {between: [r3, r4], cost: 5}
steps:
  - {at: 0s, join: rcv, group: 232.1.1.1, source: src}
  - {at: 1s, send: src, group: 232.1.1.1, pps: 100, for: 6s}
  - {at: 2s, link: [r2, r4], state: down}
expect:
  - {receiver: rcv, received: {min: 200}, path: [r1, r3, r4]}
