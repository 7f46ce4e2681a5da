"""The live backend, which runs a lab in Linux namespaces.

One process, the supervisor, builds the lab and starts all its other processes. A client is a
`pimlab` command or a script that controls the lab. The diagram shows the processes on the left, and
their modules on the right.

    a client                    backend.py sends requests, such as a change of a link;
      │                         capture.py captures the links' frames
      │ Unix socket             channel.py
    the supervisor              supervisor.py, server.py: process 1 of the lab's PID namespace
      ├─ a daemon per router    routers.py; drivers: daemon.py, frr_pim.py and troglobit.py
      ├─ the hosts' sockets     hosts.py: one process for each client that makes hosts send or
      │                         receive data; it holds those sockets for all hosts
      └─ the delay line         delay.py: delays and drops frames if the kernel has no netem

The network namespaces (network.py, links.py, routes.py) have no names, and exist only while the
supervisor holds them open. When the supervisor exits for any reason, the kernel kills every
process of the lab and removes every device, route and filter. So taking a lab down needs only one
signal to the supervisor, whose process ID is recorded on disk (state.py).
"""
