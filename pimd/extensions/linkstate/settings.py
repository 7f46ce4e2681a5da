"""The settings for what a router advertises about its links, and for the database's size."""

from typing import Annotated

from msgspec import Meta

from pimd.config.extended import Table
from pimd.config.model import Bandwidth, Delay, Limit


class LinkSettings(Table, frozen=True, kw_only=True):
    """The keys that the link state adds to an interface's table."""

    table = "interfaces"

    # The outgoing rate that may be reserved. None means no limit and no traffic shaping.
    reservable: Bandwidth | None = None
    cost: Annotated[int, Meta(ge=1, le=65535)] = 1  # the outgoing cost, for reserved paths
    delay: Delay | None = None  # the delay to advertise; None: it is measured


class LinkStateLimits(Table, frozen=True, kw_only=True):
    """The key that the link state adds to the table `limits`."""

    table = "limits"

    link_states: Limit = 16384  # the number of advertisements, one for each interface in the domain


SETTINGS = (LinkSettings, LinkStateLimits)
