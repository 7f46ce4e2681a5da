"""Waiting for a condition where there is no lab to do it."""

import time


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return answer
