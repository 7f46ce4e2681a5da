"""The kernel's multicast forwarding: `plane` is the interface, and `choose` opens one."""
