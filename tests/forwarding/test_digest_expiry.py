"""An overlap that lasts: an old digest must not be taken for that of a later, equal packet."""

import struct

import pytest

from netns.sim.plane import DIGEST_LIFETIME
from tests.forwarding.rig import on_planes

SET = struct.Struct("=6sH56s")  # struct digests, with its epoch in the middle


def let_digests_expire(rig):
    if rig.name == "sim":
        rig.clock.run(rig.clock.time + DIGEST_LIFETIME + 0.1)
        return
    digests = rig.plane._object.map("digests")  # the kernel's clock cannot be set forward
    for key, value in list(digests.items()):
        head, epoch, seen = SET.unpack(value)
        if any(seen):
            digests.set(key, SET.pack(head, (epoch - 2) % 2**16, seen))


@on_planes("ebpf", "sim")
@pytest.mark.parametrize(
    ("before", "after"), [([0], [1]), ([0], [0, 1]), ([0, 0], [0, 1])], ids=str
)
def test_a_packet_that_equals_an_old_one_is_forwarded_once(rig, before, after):
    """The old one came on wire 0 alone, and the IP identification has wrapped since then."""
    rig.set(0, [2], old=(1, [2]), once=True)
    rig.arrive(*((wire, 7) for wire in before))
    assert rig.numbers() == {2: [7] * len(before)}
    let_digests_expire(rig)
    rig.arrive(*((wire, 7) for wire in after))
    assert rig.numbers() == {2: [7]}
