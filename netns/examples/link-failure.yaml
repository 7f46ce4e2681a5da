# The stream's link fails, and the unicast routes take 500 ms to converge. That is what it loses.
name: link-failure
routers: [r1, r2, r3, r4]
hosts: {src: r1, rcv: r4}
links:
  - {between: [r1, r2], delay: 2ms}
  - {between: [r2, r4], delay: 2ms}
  - {between: [r1, r3], delay: 10ms}
  - {between: [r3, r4], delay: 10ms}
routing: {metric: delay, convergence: 500ms}
rp: r1
steps:
  - {at: 0s, join: rcv, group: 239.1.1.1}
  - {at: 1s, send: src, group: 239.1.1.1, pps: 100, for: 3s}
  - {at: 2s, link: [r2, r4], state: down}
expect:
  - {receiver: rcv, lost: {min: 45, max: 150}, path: [r1, r3, r4]}
