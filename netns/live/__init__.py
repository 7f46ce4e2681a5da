"""Runs a lab in the kernel's namespaces.

    pimlab, or a script         backend: asks the keeper for every change; capture
      │ Unix socket (channel)
    the keeper                  keeper, server: process 1 of the lab's own PID namespace
      ├─ a daemon per router    routers; daemon, frr and troglobit for the three kinds
      ├─ the hosts' sockets     hosts: one process for each client that sends or listens
      └─ the delay line         delay: only where the kernel has no netem

The namespaces have no names: they last as long as the keeper holds them (network, wires, routes).
When the keeper ends, however it does, the kernel ends every process of the lab and removes every
device, route and filter. So taking a lab down is one signal to one recorded process (state).
"""
