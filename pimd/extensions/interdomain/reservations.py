"""Translates QoS Join, QoS Confirm and Join-NACK to BGMP attributes and back, at a border router.

These PIM messages reserve bandwidth. pimd/extensions/qos/messages.py explains their fields.
"""

from pimd.extensions.interdomain.bgmp import AttributeType, Entry
from pimd.extensions.qos.messages import JoinNack, QosConfirm, QosJoin
from pimd.wire import pim
from pimd.wire.address import ANY


def to_attribute(message: pim.Message) -> Entry | None:
    """The attribute for a message, or None if the message cannot cross a border.

    A QoS Join's `route` (its remaining hops) and a Join-NACK's `link` (the link to avoid) are left
    out, because they are internal to a domain.
    """
    match message:
        case QosJoin(number, group, source, rate, holdtime, _, trail):
            return Entry(
                AttributeType.QOS_JOIN,
                group,
                source,
                number=number,
                rate=rate,
                holdtime=holdtime,
                addresses=trail,
            )
        case QosConfirm(number, group, source, rate, path):
            return Entry(
                AttributeType.QOS_CONFIRM, group, source, number=number, rate=rate, addresses=path
            )
        case JoinNack(number, group, source, reason, _, held):
            return Entry(
                AttributeType.JOIN_NACK, group, source, flag=reason, number=number, rate=held
            )
    return None


def to_message(entry: Entry) -> QosJoin | QosConfirm | JoinNack:
    """The PIM message for a reservation attribute that a peer has sent."""
    common_fields = entry.number, entry.group, entry.source
    match entry.attribute:
        case AttributeType.QOS_JOIN:
            return QosJoin(*common_fields, entry.rate, entry.holdtime, trail=entry.addresses)
        case AttributeType.QOS_CONFIRM:
            return QosConfirm(*common_fields, entry.rate, entry.addresses)
    return JoinNack(*common_fields, reason=entry.flag, link=ANY, held=entry.rate)
