# Two forwarders on a LAN, settled by Assert.
#
# Two routers start to forward one stream onto a LAN: r3 as the DR of the host `near`, and r2
# because r4 joined through it. Each sees the other's copy, and r2's better route wins the Assert.
name: lan-assert
routers:
  r1:
  r2:
  r3: {config: {interfaces: {office: {dr_priority: 10}}}}
  r4:
hosts: {src: r1, near: office, far: r4}
links:
  - {between: [r1, r2], cost: 1}
  - {between: [r1, r3], cost: 5}
  - {between: [r2, r3, r4], name: office, cost: 10}
steps:
  - {at: 0s, join: near, group: 232.1.1.1, source: src}
  - {at: 0s, join: far, group: 232.1.1.1, source: src}
  - {at: 1s, send: src, group: 232.1.1.1, pps: 50, for: 2s}
expect:
  - {receiver: near, lost: 0, duplicates: {max: 25}, path: [r1, r2]}
  - {receiver: far, lost: 0, duplicates: {max: 25}, path: [r1, r2, r4]}
