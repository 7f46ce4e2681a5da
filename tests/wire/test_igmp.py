import pytest

from pimd.wire import igmp
from pimd.wire.errors import DecodeError
from tests.wire.mutator import resummed
from tests.wire.samples import S2, G, S


def summed(text):
    return resummed(igmp.PROTOCOL, bytes.fromhex(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1100 0000 00000000", igmp.Query(max_response=0, version=1)),
        ("11c8 0000 ef010101", igmp.Query(G, 20, version=2)),
        ("1164 0000 00000000 027d 0000", igmp.Query(robustness=2, interval=125)),
        ("1180 0000 ef010101 0fff 0001 0a090009", igmp.Query(G, 12.8, (S,), True, 7, 31744)),
        ("1200 0000 ef010101", igmp.OldReport(G, 1)),
        ("1600 0000 ef010101", igmp.OldReport(G, 2)),
        ("1700 0000 ef010101", igmp.Leave(G)),
        (
            "2200 0000 0000 0002 0400 0000 ef010101 0900 0002 ef010101 0a090009 0a09000a",
            igmp.Report((igmp.Record(igmp.RecordType.TO_EX, G), igmp.Record(9, G, (S, S2)))),
        ),
    ],
)
def test_a_message_and_its_bytes(text, message):
    assert igmp.encode(message) == summed(text)
    assert igmp.decode(summed(text)) == message


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (summed("1600 0000 ef0101"), "truncated"),
        (summed("1164 0000 00000000 027d"), "truncated"),
        (summed("1164 0000 00000000 027d 0001"), "truncated"),
        (summed("2200 0000 0000 0002 0400 0000 ef010101"), "truncated"),
        (summed("2200 0000 0000 0001 0401 0000 ef010101"), "truncated"),
        (bytes.fromhex("1600 0000 ef010101"), "bad-checksum"),
        (summed("1600 0000 ef010101") + b"\1", "bad-checksum"),
        (summed("1404 0000 10000000"), "unknown-type"),
    ],
)
def test_a_bad_message_is_refused_with_its_reason(data, reason):
    with pytest.raises(DecodeError) as caught:
        igmp.decode(data)
    assert caught.value.reason == reason


def test_auxiliary_and_additional_data_are_ignored():
    data = summed("2200 0000 0000 0002 0101 0001 ef010101 0a090009 ffffffff 0200 0000 ef010101 ff")
    assert igmp.decode(data).records == (igmp.Record(1, G, (S,)), igmp.Record(2, G))


def test_a_time_is_sent_as_the_next_lower_that_a_code_can_hold():
    exact = [*range(128), *((16 + mant) << exp + 3 for exp in range(8) for mant in range(16))]
    for value, above in zip(exact, [*exact[1:], 40000], strict=True):
        for asked in (value, above - 1):
            assert igmp.decode(igmp.encode(igmp.Query(interval=asked))).interval == value


def test_a_version_2_query_keeps_its_time_between_a_tenth_and_the_largest_byte():
    codes = [igmp.encode(igmp.Query(max_response=t, version=2))[1] for t in (0, 100)]
    assert codes == [1, 255]


def test_an_ethernet_query_holds_366_sources():
    assert igmp.sources_per_query(1500) == 366
