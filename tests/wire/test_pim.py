import pytest

from pimd.wire import checksum, ip, pim
from pimd.wire.address import MULTICAST
from pimd.wire.errors import DecodeError
from tests.wire.mutator import resummed
from tests.wire.samples import ROUTER, RP, G, S

GROUP, SOURCE = "0100 0020 ef010101", "0100 0420 0a090009"
JOIN_PRUNE = "2300 0000 0100 0a000305 00{:02x} 00d2"
IPV6 = "ff" * 16
DATA = ip.encode(ip.Packet(S, G, 253, ttl=8, payload=b"payload"))


def summed(text, tail=b""):
    return resummed(pim.PROTOCOL, bytes.fromhex(text) + tail)


# Written from the figures of RFC 7761 4.9 and RFC 5059 4.
VECTORS = [
    (
        "2000 0000 00010002 0069 00020004 81f409c4 00130004 00000000 00140004 0000cafe"
        "00180006 0100 0a090009 fde90001 07",
        pim.Hello(105, pim.LanPruneDelay(True, 500, 2500), 0, 0xCAFE, (S,), ((65001, b"\7"),)),
    ),
    ("2000 0000", pim.Hello()),
    ("2100 0000 00000000" + DATA.hex(), pim.Register(DATA)),
    (f"2200 0000 {GROUP} 0100 0a090009", pim.RegisterStop(G, S)),
    (
        f"{JOIN_PRUNE.format(1)} {GROUP} 0002 0001 0100 0720 0aff0001 {SOURCE} 0100 0520 0a090009",
        pim.JoinPrune(
            ROUTER,
            210,
            (
                pim.GroupSet(
                    G, (pim.Source(RP, True, True), pim.Source(S)), (pim.Source(S, rpt=True),)
                ),
            ),
        ),
    ),
    (f"2500 0000 {GROUP} 0100 0a090009 8000006e 00000014", pim.Assert(G, S, True, 110, 20)),
    (
        "2480 0000 1234 1e40 0100 0a000305 0100 8104 e0000000 0201 0000 0100 0aff0001 0096 c000",
        pim.Bootstrap(
            ROUTER,
            64,
            30,
            0x1234,
            (
                pim.BootstrapGroup(
                    pim.GroupRange(MULTICAST, True, True), 2, (pim.BootstrapRp(RP, 150, 192),)
                ),
            ),
            no_forward=True,
        ),
    ),
    (
        "2800 0000 01c0 0096 0100 0aff0001 0100 0004 e0000000",
        pim.CandidateRp(RP, 192, 150, (pim.GroupRange(MULTICAST),)),
    ),
    ("2f80 0000 abcd", pim.Unknown(15, 0x80, b"\xab\xcd")),
]


@pytest.mark.parametrize(("text", "message"), VECTORS, ids=[m.name for _, m in VECTORS])
def test_a_message_and_its_bytes(text, message):
    assert pim.encode(message) == summed(text)
    assert pim.decode(summed(text)) == message


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"\x20\0\0", "truncated"),
        (summed("1000 0000"), "bad-version"),
        (bytes.fromhex("2000 0001"), "bad-checksum"),
        (summed("2000 0000 00010002 00"), "truncated"),
        (summed("2000 0000 0001"), "truncated"),
        (summed("2000 0000 00010004 00000069"), "bad-length"),
        (bytes.fromhex("2100 0001 00000000") + DATA, "bad-checksum"),
        (summed("2100 0000 00000000"), "truncated"),
        (summed("2100 0000 00000000", DATA[:-1]), "truncated"),
        (summed("2100 0000 00000000", b"\x65" + DATA[1:]), "bad-version"),
        (summed("2100 0000 00000000", DATA[:8] + b"\7" + DATA[9:]), "bad-checksum"),
        (summed("2100 0000 40000000", DATA[:8] + b"\7" + DATA[9:20]), "bad-checksum"),
        (summed("2200 0000 0100 0018 ef010100 0100 0a090009"), "bad-mask"),
        (summed(f"2200 0000 {GROUP} 0200 {IPV6}"), "bad-family"),
        (summed(f"{JOIN_PRUNE.format(2)} {GROUP} 0001 0000 {SOURCE}"), "truncated"),
        (summed(f"{JOIN_PRUNE.format(1)} {GROUP} ffff ffff {SOURCE}"), "truncated"),
        (summed(f"{JOIN_PRUNE.format(1)} {GROUP} 0001 0000 0200 0480 ffffffff"), "truncated"),
        (summed(f"{JOIN_PRUNE.format(1)} {GROUP} 0001 0000 0100 0418 0a090000"), "bad-mask"),
        (summed(f"{JOIN_PRUNE.format(1)} {GROUP} 0001 0000 0101 0420 0a090009"), "bad-family"),
        (summed("2400 0000 1234 2140 0100 0a000305"), "bad-mask"),
        (summed("2400 0000 1234 1e40 0100 0a000305 0100 0021 e0000000 00000000"), "bad-mask"),
        (summed("2400 0000 1234 1e40 0100 0a000305 0100 0004 e0000000 00010000"), "bad-length"),
        (summed("2800 0000 02c0 0096 0100 0aff0001 0100 0004 e0000000"), "truncated"),
    ],
)
def test_a_bad_message_is_refused_with_its_reason(data, reason):
    with pytest.raises(DecodeError) as caught:
        pim.decode(data)
    assert caught.value.reason == reason


def test_a_register_may_be_summed_over_its_header_or_over_all_of_it():
    whole = checksum.fill(bytes.fromhex("2100 0000 00000000") + DATA, 2)
    assert whole != pim.encode(pim.Register(DATA))
    assert pim.decode(whole) == pim.Register(DATA)


def test_a_null_register_with_a_blank_dummy_header_is_accepted():
    dummy = bytes(12) + S.to_bytes(4) + G.to_bytes(4)
    assert pim.decode(summed("2100 0000 40000000", dummy)) == pim.Register(dummy, null=True)


def test_a_dual_stack_routers_address_list_gives_its_ipv4_addresses():
    data = summed(f"2000 0000 00180018 0200 {IPV6} 0100 0a090009 00010002 0069")
    assert pim.decode(data) == pim.Hello(105, addresses=(S,))


@pytest.mark.parametrize(
    "foreign",
    [
        "0100 0004 e0000000 0001 0000 0100 0720 0aff0001",
        "0100 8020 ef020202 0001 0000 0100 0720 0aff0001",
        f"0200 0080 {IPV6} 0000 0001 0200 0480 {IPV6}",
    ],
    ids=["(*,*,RP)", "bidir", "ipv6"],
)
def test_a_foreign_group_set_is_skipped_and_the_next_is_read(foreign):
    data = summed(f"{JOIN_PRUNE.format(2)} {foreign} {GROUP} 0001 0000 {SOURCE}")
    expected = (pim.GroupSet(G, (pim.Source(S),)),)
    assert pim.decode(data) == pim.JoinPrune(ROUTER, 210, expected, skipped=1)


@pytest.mark.parametrize("foreign", [f"0200 0480 {IPV6}", "0100 0620 0aff0001"])
def test_an_ipv6_source_or_a_wildcard_without_rpt_is_skipped(foreign):
    data = summed(f"{JOIN_PRUNE.format(1)} {GROUP} 0001 0001 {foreign} {SOURCE}")
    expected = (pim.GroupSet(G, (), (pim.Source(S),)),)
    assert pim.decode(data) == pim.JoinPrune(ROUTER, 210, expected, skipped=1)


def test_reserved_bits_and_the_sparse_bit_are_ignored():
    text = "23ff 0000 0100 0a000305 ff01 00d2 0100 7f20 ef010101 0001 0000 0100 f820 0a090009"
    assert pim.decode(summed(text)).groups == (pim.GroupSet(G, (pim.Source(S),)),)
