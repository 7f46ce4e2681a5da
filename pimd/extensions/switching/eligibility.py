"""The eligibility tests (Filali and Dabbous, section 5.4, whose equations are cited below).

The tests predict the quality that a receiver would get after a switch between trees, and compare it
with the receiver's requirement. A quality is a delay in seconds, a loss as a fraction, and a rate
in bit/s. `__init__.py` cites the paper.
"""

from pimd.extensions.switching.messages import Quality, RefusalReason, Switch

SAME_RATE = 0.95  # In equation 13, a rate above this fraction of another counts as equal to it.
# A change within these margins is too small to measure, and does not count as worse. The margins
# are 0.5 ms more delay, 0.5% more loss, and a fall to 98% of the rate.
MEASUREMENT_TOLERANCE = Quality(delay=0.0005, loss=0.005, rate=0.98)


def predict(own: Quality, coordination: Switch, queue_halved: bool = False) -> Quality:
    """The quality that a receiver would get after the switch.

    `own` is what the receiver gets now. `coordination` holds the quality that the switching point
    (SP) has on its current tree and on the other tree. `queue_halved` says that `own.delay`
    includes only half the delay of a full queue (see `Monitor.delay_uncertainty`).
    """
    current, other = coordination.current, coordination.other
    delay = own.delay - (current.delay - other.delay)  # equations 9 and 12
    if own.rate < SAME_RATE * current.rate:  # equation 13: the bottleneck is below the SP
        rate = min(own.rate, other.rate)
    else:  # equation 15
        share_below = min(1, own.rate / current.rate) if current.rate else 1
        rate = min(other.rate * share_below, coordination.headroom)
    # The fraction of the packets that get from the SP to the receiver.
    delivery_below = min(1, (1 - own.loss) / (1 - current.loss)) if current.loss < 1 else 1
    if queue_halved and delivery_below < SAME_RATE and other.delay > current.delay:
        # The full queue is below the SP, and the switch adds delay. Add the queue's missing half,
        # so that a violation is not overlooked.
        delay += own.delay - current.delay
    delivery = delivery_below * (1 - other.loss)  # equation 5
    # `offered` is the source's rate, and `headroom` is the least known bandwidth below the SP.
    if coordination.offered > coordination.headroom:
        delivery = min(delivery, coordination.headroom / coordination.offered)
    return Quality(delay, 1 - delivery, rate)


def violations(quality: Quality, required: Quality, epsilon: float = 0) -> list[RefusalReason]:
    """The bounds that a quality violates (inequalities 2, 4 and 6).

    `epsilon` is the setting `spt.epsilon`: the seconds by which the delay may exceed its bound.
    """
    tests = {
        RefusalReason.DELAY: quality.delay > required.delay + epsilon,
        RefusalReason.RATE: quality.rate < required.rate,
        RefusalReason.LOSS: quality.loss > required.loss,
    }
    return [reason for reason, failed in tests.items() if failed]


def refusal_reason(
    own: Quality, after: Quality, required: Quality, epsilon: float
) -> RefusalReason | None:
    """The reason for which a receiver refuses a switch, or None if it accepts (inequality 11).

    A bound that is already violated is a reason only if the switch would make that value worse.
    `own` is the receiver's quality now, and `after` is its predicted quality.
    """
    margin = MEASUREMENT_TOLERANCE
    tolerated = Quality(own.delay + margin.delay, own.loss + margin.loss, own.rate * margin.rate)
    violated_before, worsened = violations(own, required), violations(after, tolerated)
    violated_after = violations(after, required, epsilon)
    return next(
        (each for each in violated_after if each not in violated_before or each in worsened), None
    )


def benefits_initiator(own: Quality, after: Quality, required: Quality, epsilon: float) -> bool:
    """Whether the switch satisfies a violated bound and harms no other (inequalities 10 and 14)."""
    repaired = set(violations(own, required)) - set(violations(after, required))
    return bool(repaired) and refusal_reason(own, after, required, epsilon) is None
