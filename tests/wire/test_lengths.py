"""Messages that hold lists stay within their length limits."""

import pytest

from pimd.extensions import advert
from pimd.extensions.interdomain import bgmp, bgp, framing
from pimd.wire.address import Prefix

PREFIXES = [Prefix.of(0x0A000000 + n) for n in range(1000)]


@pytest.mark.parametrize("other", [0, 896, *range(1990, 1996), *range(2800, 2806)])
def test_bgp_updates_fit_whatever_their_attributes(other):
    path = tuple((bgp.AS_SET, (domain,)) for domain in range(1, 202))
    attributes = bgp.Attributes(path, 0x0A000001, 5, 0, 100, ((99, bytes(other)),))
    sent = [bgp.encode(update) for update in bgp.updates(PREFIXES, attributes)]
    assert max(map(len, sent)) <= framing.MAX_MESSAGE_SIZE
    assert [prefix for data in sent for prefix in bgp.decode(data).announced] == PREFIXES


def test_bgp_withdrawals_fit():
    sent = [bgp.encode(update) for update in bgp.updates(PREFIXES, None)]
    assert max(map(len, sent)) <= framing.MAX_MESSAGE_SIZE
    assert [prefix for data in sent for prefix in bgp.decode(data).withdrawn] == PREFIXES


def test_the_longest_bgmp_updates_fit():
    join = bgmp.Entry(bgmp.AttributeType.JOIN, 0xEF010101, 0x0A000001)
    reservation = join._replace(attribute=bgmp.AttributeType.QOS_JOIN, addresses=(1,) * 255)
    for entries in (join,) * bgmp.MAX_ENTRIES, (reservation,):
        assert len(bgmp.encode(bgmp.Update(entries))) <= framing.MAX_MESSAGE_SIZE


def test_an_advert_that_is_too_long_loses_flows_and_then_neighbours():
    whole = advert.Advert(
        1, 2, subnets=tuple(PREFIXES[:2]), neighbors=((3, 4),) * 100, flows=((5, 6, 7),) * 48
    )
    assert advert.fitted(whole, 2000) == whole
    for size, kept in (1400, (2, 100, 34)), (500, (2, 56, 0)):
        cut = advert.fitted(whole, size)
        assert len(advert.encode(cut)) <= size
        assert (len(cut.subnets), len(cut.neighbors), len(cut.flows)) == kept
