# A reserved path that differs from the unicast route, and a request that is refused.
#
# Table 1 of "Making QoS Aware Multicast Scalable in Terms of Link State Advertisement". Each link
# gives its rates from the first router to the second, and back. Unicast routes go by rr3, which can
# send rr1 only 1 Mbit/s, so a request for 5 takes Rr, rr2, rr1. No path can carry 15.
name: qos
routers: [Rr, rr3, rr2, rr1]
hosts: {src: Rr, rcv: rr1, greedy: rr1}
links:
  - {between: [rr1, rr2], rate: [10mbit, 10mbit], cost: 2}
  - {between: [rr1, rr3], rate: [1mbit, 1mbit]}
  - {between: [rr2, rr3], rate: [10mbit, 5mbit]}
  - {between: [rr2, Rr], rate: [8mbit, 20mbit]}
  - {between: [rr3, Rr], rate: [2mbit, 6mbit]}
config: {qos: {enabled: true}}
steps:
  - {at: 0s, join: rcv, group: 232.1.1.1, source: src, reserve: 5mbit}
  - {at: 0s, join: greedy, group: 232.2.2.2, source: src, reserve: 15mbit}
  - {at: 1s, send: src, group: 232.1.1.1, rate: 5mbit, size: 1250, for: 2s}
expect:
  - {receiver: rcv, lost: 0, duplicates: 0, path: [Rr, rr2, rr1]}
