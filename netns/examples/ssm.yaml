# Source-specific multicast needs no RP. Two cameras share a group, and each viewer picks one.
name: ssm
routers: [west, east, core, edge]
hosts: {camera1: west, camera2: east, viewer1: edge, viewer2: edge}
links:
  - {between: [west, core], delay: 2ms}
  - {between: [east, core], delay: 8ms}
  - {between: [core, edge], delay: 1ms}
steps:
  - {at: 0s, join: viewer1, group: 232.1.1.1, source: camera1}
  - {at: 0s, join: viewer2, group: 232.1.1.1, source: camera2}
  - {at: 1s, send: camera1, group: 232.1.1.1, pps: 100, for: 2s}
  - {at: 1s, send: camera2, group: 232.1.1.1, pps: 100, for: 2s}
expect:
  - {receiver: viewer1, source: camera1, lost: 0, duplicates: 0, path: [west, core, edge]}
  - {receiver: viewer2, source: camera2, lost: 0, duplicates: 0, path: [east, core, edge]}
