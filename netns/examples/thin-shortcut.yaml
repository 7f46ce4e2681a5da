# A receiver refuses a switch that would cost it its stream.
#
# After section 2.2 of "A QoS-Aware Switching Mechanism Between The Two Modes of PIM-SM". The way by
# the RP is too slow for `near`. The shortcut is quick, but too thin for `far`, who would be dragged
# along; so `far` refuses. With `policy: threshold`, it loses most of its stream.
name: thin-shortcut
routers: [first, rp, sp, n, f]
hosts: {camera: first, near: n, far: f}
links:
  - {between: [first, rp], delay: 15ms}
  - {between: [rp, sp], delay: 15ms}
  - {between: [first, sp], delay: 2ms, rate: 300kbit, queue: 1}
  - {between: [sp, n], delay: 1ms}
  - {between: [sp, f], delay: 1ms}
rp: rp
config: {spt: {policy: coordinated}}
steps:
  - {at: 0s, join: near, group: 239.1.1.1, max_delay: 20ms}
  - {at: 0s, join: far, group: 239.1.1.1, min_rate: 1mbit}
  - {at: 0.5s, send: camera, group: 239.1.1.1, rate: 1.2mbit, size: 250, for: 6s}
expect:
  - {receiver: far, lost: 0, path: [first, rp, sp, f]}
