"""How `pimd decode` shows a Linkcast data packet."""

from collections.abc import Iterator

from pimd.extensions.catalog import IpDecoder
from pimd.extensions.linkcast import encapsulation
from pimd.wire.address import is_multicast
from pimd.wire.summary import Row, named


def _read(payload: bytes) -> Row:
    """Return the fields of `encapsulation.Header`, and what its tree code tells the next router.

    `member` says whether that router delivers the packet to receivers. `next_links` has the IDs of
    the links on which it forwards the packet.
    """
    header = encapsulation.decode(payload)
    member, links = encapsulation.step(header)
    return {
        "coding": header.coding.name.lower(),
        "code": header.code.hex(),
        "pointer": header.pointer,
        "stations": [header.sender, header.receiver],
        "protocol": header.protocol,
        "member": member,
        "origin": header.origin,
        "next_links": [link for link, _ in links],
    }


def _summarize(row: Row) -> Iterator[str]:
    yield f"{row['coding']} of {len(row['code']) // 2} bytes"
    yield from named(row, "pointer", "member")
    yield from (f"link {link}" for link in row["next_links"])


DECODERS = (IpDecoder("linkcast", encapsulation.PROTOCOL, is_multicast, _read, _summarize),)
