"""The eligibility tests (Filali and Dabbous, section 5.4, whose equations are cited below).

They predict the quality that a receiver would get after a switch, and compare it with the
receiver's requirement.
"""

from pimd.extensions.switching.messages import Quality, RefusalReason, Switch

SAME_RATE = 0.95  # In equation 13, a rate above this fraction of another counts as equal to it.
# A change within these margins is too small to measure, and does not count as worse. They are 0.5
# ms more delay, 0.5% more loss, and 98% of the rate.
NO_WORSE = Quality(delay=0.0005, loss=0.005, rate=0.98)


def predict(own: Quality, point: Switch) -> Quality:
    """The quality that a receiver would get after the switch.

    `own` is what the receiver gets now. `point` holds the quality that the switching point (SP) has
    on its current tree and on the other tree.
    """
    current, other = point.current, point.other
    delay = own.delay - (current.delay - other.delay)  # equations 9 and 12
    if own.rate < SAME_RATE * current.rate:  # equation 13: the bottleneck is below the SP
        rate = min(own.rate, other.rate)
    else:  # equation 15
        rate = min(
            other.rate * min(1, own.rate / current.rate if current.rate else 1), point.headroom
        )
    # The fraction of the packets that get from the SP to the receiver.
    delivery_below = min(1, (1 - own.loss) / (1 - current.loss)) if current.loss < 1 else 1
    if delivery_below < SAME_RATE and other.delay > current.delay:
        # Probes see only half the delay of a full queue below the SP, so add the other half.
        delay += own.delay - current.delay
    delivery = delivery_below * (1 - other.loss)  # equation 5
    if point.offered > point.headroom:
        delivery = min(delivery, point.headroom / point.offered)
    return Quality(delay, 1 - delivery, rate)


def violations(quality: Quality, required: Quality, epsilon: float = 0) -> list[RefusalReason]:
    """The bounds that a quality violates (inequalities 2, 4 and 6)."""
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
    """
    tolerated = Quality(
        own.delay + NO_WORSE.delay, own.loss + NO_WORSE.loss, own.rate * NO_WORSE.rate
    )
    violated_before, worsened = violations(own, required), violations(after, tolerated)
    violated_after = violations(after, required, epsilon)
    return next(
        (each for each in violated_after if each not in violated_before or each in worsened), None
    )


def benefits_initiator(own: Quality, after: Quality, required: Quality, epsilon: float) -> bool:
    """Whether the switch satisfies a violated bound and harms no other (inequalities 10 and 14)."""
    repaired = set(violations(own, required)) - set(violations(after, required))
    return bool(repaired) and refusal_reason(own, after, required, epsilon) is None
