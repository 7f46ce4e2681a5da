# Each half of the network has its own RP, and the two share their sources over MSDP.
#
# East learns of the source that has registered with west, and joins it.
name: msdp
routers:
  r1: {config: {rp: [{address: west}]}}
  west: {config: {rp: [{address: west}], msdp: {peers: [{address: east}]}}}
  east: {config: {rp: [{address: east}], msdp: {peers: [{address: west}]}}}
  r4: {config: {rp: [{address: east}]}}
hosts: {src: r1, rcv: r4}
links: [[r1, west], [west, east], [east, r4]]
steps:
  - {at: 0s, join: rcv, group: 239.1.1.1}
  - {at: 0.5s, send: src, group: 239.1.1.1, pps: 100, for: 1.5s}
expect:
  - {group: 239.1.1.1, received: {min: 50}, duplicates: 0, path: [r1, west, east, r4]}
