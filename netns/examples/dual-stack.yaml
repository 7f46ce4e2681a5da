# IPv4 and IPv6 side by side, through the same routers and the same RP.
#
# Because the lab names an IPv6 group, every node also gets IPv6 addresses and routes.
name: dual-stack
routers: [r1, r2, r3]
hosts: {src: r1, rcv: r3}
links:
  - [r1, r2]
  - [r2, r3]
  - [r1, r3]
rp: r2
steps:
  - {at: 0s, join: rcv, group: 239.1.1.1}
  - {at: 0s, join: rcv, group: "ff0e::1"}
  - {at: 0s, join: rcv, group: "ff3e::8000:1", source: src}   # ff3x::/32 is the SSM range
  - {at: 1s, send: src, group: 239.1.1.1, pps: 50, for: 1s}
  - {at: 1s, send: src, group: "ff0e::1", pps: 50, for: 1s}
  - {at: 1s, send: src, group: "ff3e::8000:1", pps: 50, for: 1s}
expect:
  # A packet may be lost while r3 switches from the shared tree to the source's tree.
  - {group: 239.1.1.1, rp: r2, lost: {max: 2}, path: [r1, r3]}
  - {group: "ff0e::1", rp: r2, lost: {max: 2}, path: [r1, r3]}
  - {group: "ff3e::8000:1", lost: 0, duplicates: 0, path: [r1, r3]}
