# A LAN's DR fails, and BFD lets the other router take over.
#
# r2 is the DR of `office`. It loses power, but r3's link to the LAN stays up.
# Without BFD (`bfd.enabled: false`), r3 waits for the holdtime of r2, which is 105 s.
name: bfd
routers:
  r1:
  r2: {config: {interfaces: {office: {dr_priority: 10}}}}
  r3:
hosts: {src: r1, rcv: office}
links:
  - [r1, r2]
  - [r1, r3]
  - {between: [r2, r3], name: office}
routing: {convergence: 500ms}
config:
  bfd: {enabled: true, transmit_interval: 200ms, receive_interval: 200ms}
steps:
  - {at: 0s, join: rcv, group: 232.1.1.1, source: src}
  - {at: 0.5s, send: src, group: 232.1.1.1, pps: 100, for: 3.5s}
  - {at: 1s, fail: r2}
expect:
  - {receiver: rcv, lost: {min: 1, max: 280}, path: [r1, r3]}
