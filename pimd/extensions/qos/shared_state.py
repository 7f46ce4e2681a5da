"""The objects that all reservations of one router use."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from pimd.core.router import Router
    from pimd.extensions.linkstate.service import LinkStates
    from pimd.extensions.qos.admission import AdmissionControl, FlowKey
    from pimd.extensions.qos.hold_down import HoldDowns
    from pimd.extensions.qos.reservation import Reservation


class SharedState(NamedTuple):
    """What the extension gives to each `Reservation`."""

    router: Router
    links: LinkStates  # the link-state database, and this router's advertisements
    admission: AdmissionControl  # counts what is reserved on each interface
    hold_downs: HoldDowns  # the neighbours to avoid, because they have lost an Assert
    reservations: dict[FlowKey, Reservation]
