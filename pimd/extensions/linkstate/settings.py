"""What a router advertises of its links, and how many advertisements it keeps."""

from typing import Annotated

from msgspec import Meta

from pimd.config.extended import Table
from pimd.config.model import Bandwidth, Delay, Limit


class LinkSettings(Table, frozen=True, kw_only=True):
    table = "interfaces"

    reservable: Bandwidth | None = None  # of what leaves here; None: no limit, and no shaping
    cost: Annotated[int, Meta(ge=1, le=65535)] = 1  # of sending here, in a reserved path
    delay: Delay | None = None  # to the neighbours, as advertised; None: it is measured


class LinkStateLimits(Table, frozen=True, kw_only=True):
    table = "limits"

    link_states: Limit = 16384  # interfaces of the domain's routers


SETTINGS = (LinkSettings, LinkStateLimits)
