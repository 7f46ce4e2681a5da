# A reserved stream through a flooded link.
#
# The shortest path is too thin for the stream, and the other is flooded at twice its rate. The
# reserved stream arrives whole; without `reserve`, most of it is lost.
name: qos-congestion
routers: [r1, r2, r3]
hosts: {src: r1, rcv: r3, noise: r1, sink: r2}
links:
  - {between: [r1, r3], rate: 1mbit}
  - {between: [r1, r2], rate: 5mbit}
  - {between: [r2, r3], rate: 5mbit}
config: {qos: {enabled: true}}
steps:
  - {at: 0s, join: rcv, group: 232.1.1.1, source: src, reserve: 3mbit}
  - {at: 1s, send: noise, to: sink, rate: 10mbit, size: 1400, for: 3.5s}
  - {at: 1.5s, send: src, group: 232.1.1.1, rate: 3mbit, size: 1000, for: 3s}
expect:
  - {receiver: rcv, lost: {max: 1}, duplicates: 0, path: [r1, r2, r3]}
