# Ten routers and a LAN, with no entry in those between.
#
# The tree travels in each packet, so `routes` shows no entry in the routers between. `d` is a member
# and a relay; `c`, `e` and `f` share a LAN.
name: linkcast
routers: [first, a, b, c, d, e, f, g, h, i]
hosts: {src: first, at-d: d, at-g: g, at-h: h, at-i: i}
links:
  - [first, a]
  - [first, b]
  - [a, c]
  - [b, d]
  - {between: [c, e, f], name: lan}
  - [e, g]
  - [f, h]
  - [d, i]
  - {between: [b, c], cost: 5}
config:
  linkcast: {groups: [232.1.0.0/16]}
steps:
  - {at: 0s, join: at-d, group: 232.1.1.1, source: src}
  - {at: 0s, join: at-g, group: 232.1.1.1, source: src}
  - {at: 0s, join: at-h, group: 232.1.1.1, source: src}
  - {at: 0s, join: at-i, group: 232.1.1.1, source: src}
  - {at: 1s, send: src, group: 232.1.1.1, pps: 100, size: 1500, for: 2s}
expect:
  - {lost: 0, duplicates: 0}
  - {receiver: at-h, path: [first, a, c, f, h]}
