"""The equations of section 5.4, and the measurements that are their input."""

import pytest

from pimd.core.io import FlowCount
from pimd.extensions.switching.eligibility import benefits_initiator, predict, refusal_reason
from pimd.extensions.switching.messages import Coordination, PathEcho, Quality, RefusalReason
from pimd.extensions.switching.monitor import Monitor, Sample


def coordination(current, other, **more):
    return Coordination(1, 1, 1, 1, current=Quality(*current), other=Quality(*other), **more)


def test_the_delay_changes_by_as_much_as_at_the_switching_point():
    after = predict(Quality(0.040, 0, 100), coordination((0.030, 0, 100), (0.005, 0, 100)))
    assert after == pytest.approx((0.015, 0, 100))


def test_a_longer_path_adds_the_unmeasured_half_of_a_downstream_queue():
    own, point = Quality(0.030, 0.2, 80), coordination((0.010, 0, 100), (0.015, 0, 100))
    assert predict(own, point, queue_halved=True).delay == pytest.approx(0.055)
    assert predict(own, point).delay == pytest.approx(0.035)


def test_a_bottleneck_below_the_switching_point_stays():
    assert predict(Quality(0, 0, 40), coordination((0, 0, 80), (0, 0, 100))).rate == 40


def test_without_the_upstream_bottleneck_the_rate_is_limited_by_the_headroom():
    assert predict(Quality(0, 0, 40), coordination((0, 0, 40), (0, 0, 100))).rate == 100
    assert predict(Quality(0, 0, 40), coordination((0, 0, 40), (0, 0, 100), headroom=70)).rate == 70


def test_delivery_probabilities_multiply():
    after = predict(Quality(0, 1 - 0.8 * 0.9, 72), coordination((0, 0.2, 80), (0, 0.05, 95)))
    assert after.loss == pytest.approx(1 - 0.95 * 0.9)


@pytest.mark.parametrize(
    ("own", "after", "epsilon", "reason"),
    [
        ((0.010, 0, 100), (0.020, 0.01, 50), 0, None),
        ((0.010, 0, 100), (0.021, 0, 100), 0, RefusalReason.DELAY),
        ((0.010, 0, 100), (0.021, 0, 100), 0.002, None),
        ((0.010, 0, 100), (0.010, 0, 49), 0, RefusalReason.RATE),
        ((0.010, 0, 100), (0.010, 0.02, 100), 0, RefusalReason.LOSS),
        ((0.030, 0, 100), (0.030, 0, 100), 0, None),  # unsatisfied, and no worse off
        ((0.030, 0, 100), (0.035, 0, 100), 0, RefusalReason.DELAY),
        ((0.030, 0, 100), (0.010, 0, 40), 0, RefusalReason.RATE),
    ],
)
def test_the_reason_for_which_a_receiver_refuses(own, after, epsilon, reason):
    assert (
        refusal_reason(Quality(*own), Quality(*after), Quality(0.020, 0.01, 50), epsilon) is reason
    )


@pytest.mark.parametrize(
    ("after", "gained"),
    [((0.020, 0, 100), True), ((0.025, 0, 100), False), ((0.010, 0.5, 100), False)],
)
def test_the_requester_must_be_satisfied_in_something_and_harmed_in_nothing(after, gained):
    assert (
        benefits_initiator(Quality(0.030, 0, 100), Quality(*after), Quality(0.020, 0.01, 50), 0)
        is gained
    )


@pytest.mark.parametrize("offset", [0, 12345.678])
def test_delay_rate_and_loss_are_read_whatever_the_other_clock_shows(offset):
    monitor = Monitor()
    for step in range(9):
        queue = 0.030 if step > 3 else 0  # in the downstream direction only
        sent = 0.5 * step
        echo = PathEcho(1, 1, 1, 500 * step, 500 * step * 125, round((sent + offset) * 1e6))
        monitor.add(Sample(sent + 0.010 + queue, 0.020 + queue, echo, FlowCount(450 * step)))
    quality, offered = monitor.read(4.1)
    assert offered == pytest.approx(1e6)
    assert quality == pytest.approx((0.040, 0.1, 0.9e6), rel=0.01)
    assert monitor.read(15) is None
