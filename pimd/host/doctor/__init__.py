"""`pimd doctor`: checks the machine for settings that break multicast.

The checks change nothing and send no packet. Each takes a `Setup`, which says what the router is
configured to do, and a `Machine`, which reads the kernel's state. It yields a `Finding` for each
problem. One run checks one address family, which is that of its `Machine`.

- `model` defines `Setup` and `Finding`. `machine` reads the kernel's state.
- `queries` sends the netlink requests that `machine` needs.
- `checks` runs all checks, and `monitor` repeats them in the daemon.
- `router_state` builds the `Setup` of a running router.
- Each other module, and the package `firewall`, checks one subject, such as bridges or tunnels.
"""
