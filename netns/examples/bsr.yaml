# Two candidate RPs, announced by a bootstrap router. The hash of RFC 7761 shares the groups out.
name: bsr
routers: [r1, north, south, r4]
hosts: {src: r1, rcv: r4}
links:
  - [r1, north]
  - [r1, south]
  - [north, r4]
  - [south, r4]
rp: [north, south]
config: {spt: {policy: never}}
steps:
  - {at: 0s, join: rcv, group: 239.1.1.1}
  - {at: 0s, join: rcv, group: 239.2.2.2}
  - {at: 1s, send: src, group: 239.1.1.1, pps: 100, for: 2s}
  - {at: 1s, send: src, group: 239.2.2.2, pps: 100, for: 2s}
expect:
  - {group: 239.1.1.1, lost: 0, duplicates: 0, rp: south, path: [r1, south, r4]}
  - {group: 239.2.2.2, lost: 0, duplicates: 0, rp: north, path: [r1, north, r4]}
