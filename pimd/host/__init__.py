"""The Linux daemon: it connects the router core, which has no I/O, to the kernel and the operator.

Everything runs on one asyncio event loop. Each input is passed to the core, and then the core's
outputs are carried out. An input is a packet, a netlink notification, a timer, a command, or an
upcall (a report from the forwarding plane about a data packet).

- `service` starts the process and handles signals. `daemon` starts, reloads and stops the routers.
- `instance` runs one router, which serves one address family in one VRF. `instances` has all the
  routers of one family, and gives each of them the devices of its VRF.
- `sockets` and `sockets6` send and receive PIM, IGMP and MLD. `registers` applies the firewall to
  Registers.
- `kernel` reads links, addresses and routes, which `rtnetlink` decodes. `local_members` reads local
  programs' joins.
- `control` serves the control socket, `commands` executes its requests, and `client` sends them.
  `topics` answers `pimd show`.
- `event_log` records events, and `clock` supplies the time.
- `drivers` loads the modules that do I/O for extensions. `tcp` is one such driver.
- `doctor` is the code of `pimd doctor`, which checks the machine for settings that break multicast.
"""
