# A stream that stays on the shared tree, even when a shorter way comes up.
name: diamond
routers: [r1, r2, r3, r4]
hosts: {src: r1, rcv: r4}
links:
  - {between: [r1, r2], delay: 5ms, rate: 10mbit, loss: 0%, cost: 1}
  - {between: [r2, r4], rate: [10mbit, 1mbit]}      # r2 to r4, r4 to r2
  - {between: [r2, r3, r4]}                         # three or more: a shared LAN
  - {between: [r1, r4], state: down}
rp: r2
config: {spt: {policy: never}}
steps:
  - {at: 0s, join: rcv, group: 239.1.1.1}
  - {at: 1s, send: src, group: 239.1.1.1, pps: 500, size: 320, for: 5s}
  - {at: 3s, link: [r1, r4], state: up}
expect:
  - {receiver: rcv, group: 239.1.1.1, lost: 0, duplicates: 0, path: [r1, r2, r4], rp: r2}
