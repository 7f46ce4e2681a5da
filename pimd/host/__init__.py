"""The Linux daemon: it connects the router core, which has no I/O, to the kernel and the operator.

Everything runs on one asyncio event loop. Each input (a packet, a netlink notification, an upcall,
a timer or a command) is passed to the core, and then the core's outputs are carried out.

- `service` starts the process and handles signals. `daemon` has the event loop's callbacks.
- `sockets` sends and receives PIM and IGMP. `registers` applies the firewall to Registers.
- `kernel` reads links, addresses and routes. `local_members` reads local programs' joins.
- `control`, `commands` and `client` are the control socket's server, requests and client.
- `event_log` records events, and `clock` supplies the time.
- `drivers` loads the code that does I/O for extensions, such as `tcp`.
- `doctor` checks the machine for settings that break multicast.
"""
