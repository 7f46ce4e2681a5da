# A link of a protected flow goes silent, and nothing is lost.
#
# r4 also joins the source through r3, which it finds in the link state. The link stays up, so no
# route changes. With `protect.groups: []`, the receiver gets nothing more.
name: protect
routers: [r1, r2, r3, r4]
hosts: {src: r1, rcv: r4}
links:
  - {between: [r1, r2], delay: 2ms}
  - {between: [r2, r4], delay: 2ms}
  - {between: [r1, r3], delay: 10ms}
  - {between: [r3, r4], delay: 10ms}
routing: {metric: delay, convergence: 500ms}
config: {forwarding: ebpf, protect: {groups: [232.1.0.0/16]}}
steps:
  - {at: 0s, join: rcv, group: 232.1.1.1, source: src}
  - {at: 0.5s, send: src, group: 232.1.1.1, pps: 100, for: 1.5s}
  - {at: 1.5s, link: [r1, r2], loss: 100%}
expect:
  - {receiver: rcv, lost: 0, duplicates: 0}
