# Two paths have the same cost, and the groups are spread over them.
#
# With `ecmp.enabled: false`, both groups take the path through r3.
name: ecmp
routers: [r1, r2, r3, r4]
hosts: {src: r1, rcv: r4}
links: [[r1, r2], [r2, r4], [r1, r3], [r3, r4]]
routing: {ecmp: true}
config: {ecmp: {enabled: true}}
steps:
  - {at: 0s, join: rcv, group: 232.1.1.1, source: src}
  - {at: 0s, join: rcv, group: 232.1.1.2, source: src}
  - {at: 0.5s, send: src, group: 232.1.1.1, for: 0.5s}
  - {at: 0.5s, send: src, group: 232.1.1.2, for: 0.5s}
expect:
  - {group: 232.1.1.1, lost: 0, path: [r1, r3, r4]}
  - {group: 232.1.1.2, lost: 0, path: [r1, r2, r4]}
