# A 1 Mbit/s stream crosses a 2 Mbit/s link, until a download takes more than what is left.
name: congestion
routers: [r1, r2]
hosts: {src: r1, server: r1, rcv: r2, client: r2}
links:
  - {between: [r1, r2], rate: 2mbit, delay: 5ms, queue: 20}
steps:
  - {at: 0s, join: rcv, group: 232.1.1.1, source: src}
  - {at: 1s, send: src, group: 232.1.1.1, rate: 1mbit, size: 1000, for: 3s}
  - {at: 2s, send: server, to: client, rate: 3.7mbit, size: 1000, for: 2s}
expect:
  - {receiver: rcv, lost: {min: 1}, path: [r1, r2]}
