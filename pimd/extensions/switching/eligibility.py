"""Section 5.4: what a receiver would get after a switch, and whether that will do."""

from pimd.extensions.switching.messages import Quality, RefusalReason, Switch

SAME_RATE = 0.95  # two measured rates nearer than this count as equal in equation 13
NO_WORSE = Quality(delay=0.0005, loss=0.005, rate=0.98)  # what measurements cannot tell apart


def predict(own: Quality, point: Switch) -> Quality:
    """`point` has the switching point's figures on its present tree, and on the other."""
    now, then = point.current, point.other
    delay = own.delay - (now.delay - then.delay)  # equations 9 and 12
    if own.rate < SAME_RATE * now.rate:  # 13: the bottleneck is below the switching point
        rate = min(own.rate, then.rate)
    else:  # 15
        rate = min(then.rate * min(1, own.rate / now.rate if now.rate else 1), point.headroom)
    below = min(1, (1 - own.loss) / (1 - now.loss)) if now.loss < 1 else 1
    if below < SAME_RATE and then.delay > now.delay:
        delay += own.delay - now.delay  # a full queue down there is measured at half its length
    delivery = below * (1 - then.loss)  # 5
    if point.offered > point.headroom:
        delivery = min(delivery, point.headroom / point.offered)
    return Quality(delay, 1 - delivery, rate)


def violations(quality: Quality, required: Quality, epsilon: float = 0) -> list[RefusalReason]:
    """Inequalities 2, 4 and 6."""
    tests = {
        RefusalReason.DELAY: quality.delay > required.delay + epsilon,
        RefusalReason.RATE: quality.rate < required.rate,
        RefusalReason.LOSS: quality.loss > required.loss,
    }
    return [objection for objection, failed in tests.items() if failed]


def harm(own: Quality, after: Quality, required: Quality, epsilon: float) -> RefusalReason | None:
    """11: why a receiver refuses. One that is unsatisfied already minds only being worse off."""
    worst = Quality(own.delay + NO_WORSE.delay, own.loss + NO_WORSE.loss, own.rate * NO_WORSE.rate)
    already, worse = violations(own, required), violations(after, worst)
    broken = violations(after, required, epsilon)
    return next((each for each in broken if each not in already or each in worse), None)


def gains(own: Quality, after: Quality, required: Quality, epsilon: float) -> bool:
    """10 and 14: the switch mends something that is violated, and breaks nothing."""
    mended = set(violations(own, required)) - set(violations(after, required))
    return bool(mended) and harm(own, after, required, epsilon) is None
