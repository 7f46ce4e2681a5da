"""The daemon around the core: sockets, netlink, the control socket and signals, on asyncio."""
