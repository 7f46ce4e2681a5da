"""The router side of IGMP: RFC 3376, with RFC 4604 for SSM and RFC 2236 for older hosts."""
