"""The router side of IGMP: RFC 3376, with RFC 4604 for SSM and RFC 2236 for older hosts.

The routers on a link elect one querier, which sends periodic Queries. Hosts answer with Reports
that list their groups and sources. Every router keeps a record for each group, with timers that
Reports restart. When a host leaves, the querier asks whether other members remain.

- `router`: IGMP on one interface. It receives messages, applies limits, and notifies PIM.
- `checks`: the checks that a received message must pass.
- `querier`: the querier election, the intervals, and the sending of Queries.
- `group`: the state of one group, with its filter mode and its source records.
"""
