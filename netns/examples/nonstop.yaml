# Each daemon on a stream's path is killed or restarted, and nothing is lost.
#
# Compare it with plain PIM-SM: pimlab compare nonstop --set nonstop.enabled=false,true
name: nonstop
routers: [first, rp, transit, last]
hosts: {src: first, rcv: last}
links:
  - [first, rp]
  - [rp, transit]
  - [transit, last]
rp: rp
config:
  nonstop: {enabled: true}
  igmp: {query_response_interval: 500ms}
steps:
  - {at: 0s, join: rcv, group: 239.1.1.1}
  - {at: 0.5s, send: src, group: 239.1.1.1, pps: 100, for: 3.5s}
  - {at: 1.5s, kill: transit}
  - {at: 2s, restart: transit}
  - {at: 2.5s, restart: last}
  - {at: 3s, restart: rp}
  - {at: 3.5s, restart: first}
expect:
  - {receiver: rcv, lost: 0, duplicates: 0, path: [first, rp, transit, last]}
