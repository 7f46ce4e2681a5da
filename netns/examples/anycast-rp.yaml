# Two routers share the RP's address, and one of them fails.
#
# The source registers with west, which then fails. East knows the source too, so a receiver that
# joins afterwards gets it at once.
name: anycast-rp
routers: [r1, west, east, r4]
hosts: {src: r1, rcv: r4}
links:
  - [r1, west]
  - [west, r4]
  - {between: [r1, east], cost: 2}
  - {between: [east, r4], cost: 2}
rp: {anycast: [west, east]}
routing: {convergence: 200ms}
steps:
  - {at: 0s, send: src, group: 239.1.1.1, pps: 100, for: 3s}
  - {at: 1s, fail: west}
  - {at: 1.5s, join: rcv, group: 239.1.1.1}
expect:
  - {group: 239.1.1.1, received: {min: 50}, duplicates: 0, rp: east, path: [r1, east, r4]}
