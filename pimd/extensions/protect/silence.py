"""Detects from an entry's counters that only the neighbour which is not in use still delivers.

This is the third option of RFC 7431 section 5, but it needs no known packet rate. The other
neighbour's packets fail the RPF check, and the plane counts them. A source that pauses stops both
counters, and so causes no change.
"""

from collections.abc import Callable

from pimd.core.io import FlowCount
from pimd.core.sm.flow import Flow
from pimd.extensions.protect.settings import ProtectSettings

SAMPLES_PER_TIMEOUT = 2


class SilenceDetector:
    """Samples one flow's counters, for as long as the detector is turned on.

    It calls `on_silence` when the path in use is silent and the other path still delivers.
    """

    def __init__(self, flow: Flow, on_silence: Callable[[], None]) -> None:
        self._flow = flow
        self._on_silence = on_silence
        self._timer = flow.tib.context.timers.timer(self._sample)
        self._count = FlowCount()
        self._silent_samples = 0
        self._other_delivered = False

    def turn(self, on: bool) -> None:
        if not on:
            self._timer.stop()
        elif not self._timer.running:
            self._silent_samples, self._other_delivered = 0, False
            self._timer.start(self._interval())

    def _sample(self) -> None:
        flow, before = self._flow, self._count
        self._count = flow.tib.meter(flow.source, flow.group) or before
        self._timer.start(self._interval())
        if self._count.packets != before.packets:
            self._silent_samples, self._other_delivered = 0, False
        elif self._other_delivered:
            # One more sample has passed, in case the path in use was only a little slower.
            self._timer.stop()
            self._on_silence()
        else:
            # Within the timeout, the other path may still bring copies of forwarded packets.
            self._silent_samples += 1
            self._other_delivered = (
                self._silent_samples > SAMPLES_PER_TIMEOUT
                and self._count.wrong_interface > before.wrong_interface
            )

    def _interval(self) -> float:
        return ProtectSettings.of(self._flow.tib.context.config).timeout / SAMPLES_PER_TIMEOUT
