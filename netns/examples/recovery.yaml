# A shorter path comes up under a stream, and nothing is lost.
#
# Figure 1 of "An Improved PIM-SM Tree Recovery Algorithm": the direct link comes up while packets
# are on their way round by r2, r3 and r4. With `recovery.scheme: standard` they are lost.
name: recovery
routers: [r1, r2, r3, r4, r5]
hosts: {src: r1, rcv: r5}
links:
  - {between: [r1, r2], delay: 8ms}
  - {between: [r2, r3], delay: 8ms}
  - {between: [r3, r4], delay: 8ms}
  - {between: [r4, r5], delay: 8ms}
  # As in the figure, only r5 changes its route. At cost 1, r4 would turn towards r5 too.
  - {between: [r1, r5], delay: 8ms, cost: 3, state: down}
routing: {convergence: 300ms}   # the new link has its PIM neighbours by then
steps:
  - {at: 0s, join: rcv, group: 232.1.1.1, source: src}
  - {at: 0.5s, send: src, group: 232.1.1.1, pps: 500, size: 320, for: 2s}
  - {at: 0.7s, link: [r1, r5], state: up}
expect:
  - {receiver: rcv, lost: 0, duplicates: 0, path: [r1, r5]}
