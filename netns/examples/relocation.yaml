# The RP moves under a stream, and latecomers are redirected.
#
# The hash gives this group the RP `far`, two links off its way. The RP moves to `near` under the
# running stream, and a receiver and a source that come later are redirected there.
name: relocation
routers: [first, near, last, mid, far, side]
hosts: {camera: first, alice: last, bob: side, microphone: mid}
links:
  - {between: [first, near], delay: 2ms}
  - {between: [near, last], delay: 2ms}
  - {between: [first, mid], delay: 2ms}
  - {between: [mid, far], delay: 2ms}
  - {between: [far, side], delay: 2ms}
  - {between: [side, last], delay: 2ms}
rp: [near, far]
config:
  spt: {policy: never}
  relocation: {enabled: true, interval: 2s}
steps:
  - {at: 0s, join: alice, group: 239.1.1.1}
  - {at: 0.5s, send: camera, group: 239.1.1.1, pps: 500, for: 12s}
  - {at: 10s, join: bob, group: 239.1.1.1}
  - {at: 11s, send: microphone, group: 239.1.1.1, pps: 50, for: 1.5s}
expect:
  - {receiver: alice, source: camera, lost: 0, duplicates: 0, path: [first, near, last]}
  # These are the packets sent while bob's Join travels: a few, and more on a busy machine.
  - {receiver: bob, source: camera, lost: {max: 200}, duplicates: 0}
  - {source: microphone, lost: 0, duplicates: 0}
  - {group: 239.1.1.1, rp: near}
