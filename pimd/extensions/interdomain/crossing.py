"""Reservations across a border: the QoS Join, its Confirm and the Join-NACK, as BGMP attributes."""

from pimd.extensions.interdomain.bgmp import AttributeType, Entry
from pimd.extensions.qos.messages import JoinNack, QosConfirm, QosJoin
from pimd.wire import pim
from pimd.wire.address import ANY


def outward(message: pim.Message) -> Entry | None:
    """A route, and the link that has refused, are the domain's own business."""
    match message:
        case QosJoin(number, group, source, rate, holdtime, _, trail):
            return Entry(AttributeType.QOS_JOIN, group, source, 0, number, rate, holdtime, trail)
        case QosConfirm(number, group, source, rate, path):
            return Entry(AttributeType.QOS_CONFIRM, group, source, 0, number, rate, 0, path)
        case JoinNack(number, group, source, reason, _, held):
            return Entry(AttributeType.JOIN_NACK, group, source, reason, number, held)
    return None


def inward(entry: Entry) -> QosJoin | QosConfirm | JoinNack:
    flow = entry.number, entry.group, entry.source
    match entry.attribute:
        case AttributeType.QOS_JOIN:
            return QosJoin(*flow, entry.rate, entry.holdtime, (), entry.addresses)
        case AttributeType.QOS_CONFIRM:
            return QosConfirm(*flow, entry.rate, entry.addresses)
    return JoinNack(*flow, entry.flag, ANY, entry.rate)
