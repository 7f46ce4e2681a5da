"""The one PIM message of inter-domain routing. docs/protocol.md draws it."""

import struct
from typing import Self

from pimd.wire.address import Address
from pimd.wire.pim import encoded
from pimd.wire.pim.messages import Extended

_HEAD = struct.Struct("!HBx")


class Via(Extended, frozen=True):
    """Our Join for this source of another domain is meant for this border router."""

    name, code = "join-via", 0x82

    group: Address
    source: Address
    border: Address  # ANY takes it back
    branch: bool  # for a source-specific branch, and not for the shared tree of domains
    holdtime: int

    def body(self) -> bytes:
        flow = encoded.flow(self.group, self.source)
        return _HEAD.pack(self.holdtime, self.branch) + flow + encoded.unicast(self.border)

    @classmethod
    def read(cls, body: bytes) -> Self:
        holdtime, branch = _HEAD.unpack_from(body)
        border = encoded.read_unicast(body, _HEAD.size + encoded.FLOW_SIZE)
        return cls(*encoded.read_flow(body, _HEAD.size), border, bool(branch), holdtime)
