"""Tests the Register state machine at the DR (RFC 7761 4.4.1), and the RP's rules (4.4.2)."""

import pytest

from pimd.config.model import Register, Spt, StaticRp
from pimd.core.sm.register_sender import TEST_GROUPS
from pimd.wire import checksum, ip, pim
from pimd.wire.address import IPV4, Prefix
from tests.core.bench import LOCAL_S, RP, SG, SSM, STAR, A, Bench, G, S, at, datagram

REGISTER, NULL = "register to 10.255.0.1", "null-register to 10.255.0.1"
STOP = "register-stop to 10.9.0.1"


def send(bench, **options):
    bench.data("host0", LOCAL_S, **options)
    return bench.said()


def stop(bench, source=LOCAL_S, sender=RP):
    bench.receive("rp0", sender, pim.RegisterStop(G, source), at("host0", 5))


def dr_in(state, seed=1):
    bench = Bench(seed=seed)
    assert send(bench) == [REGISTER]
    if state != "join":
        stop(bench)
    if state == "join-pending":
        assert bench.until_said(90)[1] == [NULL]
    assert bench.row(LOCAL_S)["register"] == state
    return bench


every_state = pytest.mark.parametrize("state", ["join", "prune", "join-pending"])


class TestAtTheDr:
    def test_the_first_packet_is_tunnelled_with_its_ttl_less_one_and_its_tos(self):
        bench = Bench()
        send(bench, packet=datagram(LOCAL_S, ttl=8, tos=0xB9))
        _, outer, message = bench.sent[-1]
        assert (outer.source, outer.tos, outer.ttl) == (at("host0", 5), 0xB9, 64)
        assert message.packet == datagram(LOCAL_S, ttl=7, tos=0xB9)

    @pytest.mark.parametrize("seed", range(8))
    @pytest.mark.parametrize("state", ["join", "join-pending"])
    def test_a_register_stop_holds_for_25_to_85_seconds(self, state, seed):
        bench = dr_in(state, seed)
        stop(bench)
        assert send(bench) == []
        waited, said = bench.until_said(85)
        assert (waited >= 25, said) == (True, [NULL])

    def test_a_second_register_stop_leaves_the_timer(self):
        once, twice = dr_in("prune"), dr_in("prune")
        twice.run(20)
        stop(twice)
        assert twice.until_said(85)[0] + 20 == pytest.approx(once.until_said(85)[0])

    def test_registers_resume_5_seconds_after_an_unanswered_probe(self):
        bench = dr_in("join-pending")
        bench.run(4.9)
        assert send(bench) == []
        bench.run(0.2)
        assert send(bench) == [REGISTER]

    @every_state
    def test_a_router_that_is_no_longer_dr_stops(self, state):
        bench = dr_in(state)
        bench.hello("host0", 9, dr_priority=100)
        bench.run(100)
        assert send(bench) == []
        assert "not the DR" in bench.explain()

    def test_the_other_router_takes_over_when_the_dr_times_out(self):
        bench = Bench()
        bench.hello("host0", 9, dr_priority=100, holdtime=10)
        assert send(bench) == []
        bench.run(10)
        assert send(bench) == [REGISTER]

    @every_state
    def test_a_new_rp_gets_registers_at_once(self, state):
        bench = dr_in(state)
        bench.configure(rp=(StaticRp(address=A("10.255.0.2")),))
        assert send(bench) == ["register to 10.255.0.2"]
        bench.run(100)
        assert bench.said() == []

    def test_a_register_stop_for_any_source_stops_only_present_ones(self):
        bench = dr_in("join")
        stop(bench, source=0)
        assert send(bench) == []
        bench.data("host0", LOCAL_S + 1)
        assert bench.said() == [REGISTER]

    def test_only_the_rp_may_stop_us(self):
        bench = dr_in("join")
        stop(bench, sender=A("10.255.0.66"))
        assert send(bench) == [REGISTER]
        assert bench.dropped() == {"not-from-rp": 1}

    def test_a_silent_source_is_forgotten_after_the_keepalive_period(self):
        bench = dr_in("join")
        bench.run(209)
        assert bench.row(LOCAL_S)["register"] == "join"
        bench.run(62)
        assert (bench.show("routes"), bench.entries) == ([], {})

    def test_without_receivers_only_probes_are_sent_period_after_period(self):
        bench, probes = dr_in("prune"), 0
        for _ in range(600):
            bench.run(1)
            if said := send(bench):
                assert said == [NULL]
                probes += 1
                stop(bench)
        assert probes >= 600 // 85

    def test_a_join_that_came_first_gets_the_first_packet_and_so_does_the_rp(self):
        bench = Bench()
        bench.join("lan0", pim.Source(LOCAL_S))
        assert bench.data("host0", LOCAL_S) == ["lan0"]
        assert bench.said() == [REGISTER]

    @pytest.mark.parametrize(
        ("bench", "source", "group"),
        [
            pytest.param({}, LOCAL_S, SSM, id="SSM"),
            pytest.param({}, S, G, id="a source from another subnet"),
            pytest.param({"rp": ()}, LOCAL_S, G, id="no RP"),
            pytest.param({"be_rp": True}, LOCAL_S, G, id="we are the RP"),
        ],
    )
    def test_nothing_is_registered_for(self, bench, source, group):
        bench = Bench(**bench)
        bench.data("host0", source, group)
        bench.data("host0", source, group)
        assert bench.said() == []


class TestSourceAddress:
    """The RP does not stop the first Registers, so the DR probes from its address toward the RP."""

    LAN, UPLINK = at("host0", 5), at("rp0", 5)

    @pytest.fixture
    def dr(self):
        bench = dr_in("join")
        bench.run(1.1)
        assert (bench.said(), bench.sent[-1][1].source) == ([NULL], self.UPLINK)
        return bench

    def stop_uplink(self, dr):
        dr.receive("rp0", RP, pim.RegisterStop(G, LOCAL_S), self.UPLINK)

    def answer_test(self, dr):
        dr.receive("rp0", RP, pim.RegisterStop(TEST_GROUPS[IPV4], LOCAL_S), self.LAN)

    def sources(self, dr, source=LOCAL_S):
        """The source addresses of the Registers that carry one more data packet."""
        before = len(dr.sent)
        dr.data("host0", source)
        return [outer.source for _, outer, message in dr.sent[before:] if not message.null]

    @pytest.mark.parametrize("wait", [0, 1], ids=["no receivers", "the RP has joined"])
    def test_a_stop_is_obeyed_and_the_working_address_is_remembered(self, dr, wait):
        dr.run(wait)
        self.stop_uplink(dr)
        dr.run(1.1)
        assert self.sources(dr) == []
        dr.said()
        assert (dr.until_said(85)[1], dr.sent[-1][1].source) == ([NULL], self.UPLINK)
        self.stop_uplink(dr)
        dr.run(10)
        assert self.sources(dr) == []
        assert self.sources(dr, LOCAL_S + 1) == [self.UPLINK]

    @pytest.mark.parametrize("wait", [0, 1], ids=["while probing", "after the fallback"])
    def test_an_rp_that_accepts_only_the_lan_address_keeps_getting_registers(self, dr, wait):
        dr.run(wait)
        self.stop_uplink(dr)
        self.answer_test(dr)
        for _ in range(20):
            assert self.sources(dr) == [self.LAN]
            dr.run(1)
        assert self.sources(dr, LOCAL_S + 1) == [self.LAN]

    def test_the_rp_answers_the_test_even_when_it_cannot_join_the_source(self):
        rp = Bench(be_rp=True)
        rp.route(Prefix.of(S, 16), None)
        rp.register(ip.dummy_header(S, TEST_GROUPS[IPV4]), null=True)
        assert (rp.said(), rp.sent[-1][2].group) == ([STOP], TEST_GROUPS[IPV4])


class TestAtTheRp:
    @pytest.fixture
    def rp(self):
        bench = Bench(be_rp=True, spt=Spt(policy="never"))
        bench.join("lan0", STAR, holdtime=pim.FOREVER)
        return bench

    def test_a_register_goes_down_the_shared_tree_and_the_rp_joins_the_source(self, rp):
        assert rp.register(datagram(ttl=7), tos=0x2B) == ["lan0"]
        assert rp.injected[0].packet == datagram(ttl=6, tos=0x2B)
        assert rp.said() == ["join(S,G) to src0.1"]

    def test_native_data_stops_the_registers_and_is_no_longer_punted(self, rp):
        rp.register()
        rp.said()
        assert rp.data("src0") == ["lan0"]
        assert not rp.entries[S, G].punt
        rp.register()
        assert rp.said() == [STOP]
        assert rp.sent[-1][1].source == RP

    @pytest.mark.parametrize(
        "arrivals",
        [
            "r0 n1 r1 n2 r2 n3",
            "r0 r1 n1 r2 n2 n3",
            "r0 n3 n4 r1 n5 r2 r3 r4 r5",  # the native path is the faster
            "r0 r1 r2 r3 n1 r4 n2 n3 r5 n4 n5",  # the tunnel is
            "r0 r1 r2 r3 n1 n2 n4 n5",  # and a native copy is lost
        ],
    )
    def test_each_packet_is_forwarded_once_in_whatever_order_its_copies_come(self, rp, arrivals):
        forwarded = []
        for way, number in arrivals.split():
            packet = datagram(number=int(number), ttl=7 if way == "r" else 4)
            if rp.register(packet) if way == "r" else rp.data("src0", packet=packet):
                forwarded.append(number)
        assert sorted(forwarded) == sorted({number for _, number in arrivals.split()})
        assert not rp.entries[S, G].punt

    def test_late_registers_are_forwarded_for_15_seconds_and_then_the_log_says_so(self, rp):
        rp.register()
        rp.data("src0", packet=datagram(number=1000))
        forwarded = []
        for _ in range(8):
            rp.run(2)
            forwarded += rp.register()
        assert forwarded == ["lan0"] * 7
        assert [e.name for e in rp.events if e.level == "warning"] == ["handover-incomplete"]

    @pytest.mark.parametrize("native_first", [False, True])
    def test_a_packet_is_recognised_though_only_one_way_fragments_it(self, rp, native_first):
        rp.register()
        whole = datagram(number=9, size=1500)

        def native():
            return [rp.data("src0", packet=piece) for piece in ip.fragment(whole, 576)]

        if native_first:
            assert (native(), rp.register(whole)) == ([["lan0"]] * 3, [])
        else:
            assert (rp.register(whole), native()[0]) == (["lan0"], [])

    def test_a_router_on_the_source_tree_gets_the_packets_that_registers_also_brought(self, rp):
        rp.join("rp0", SG)
        assert rp.register(datagram()) == ["lan0"]
        assert rp.data("src0", packet=datagram()) == ["rp0"]

    def test_without_receivers_it_stops_the_dr_but_remembers_the_source(self):
        rp = Bench(be_rp=True)
        assert rp.register() == []
        for _ in range(5):
            assert rp.said() == [STOP]
            rp.run(90)
            rp.register(null=True)
        rp.said()
        rp.join("lan0", STAR)
        assert rp.said() == ["join(S,G) to src0.1"]
        assert rp.data("src0") == ["lan0"]

    def test_it_forgets_a_source_that_stops_probing(self):
        rp = Bench(be_rp=True)
        rp.register()
        rp.run(209.9)
        assert rp.row(S)
        rp.run(0.2)
        assert rp.show("routes") == []

    def test_a_null_register_is_not_forwarded(self, rp):
        assert rp.register(null=True) == []
        assert rp.said() == ["join(S,G) to src0.1"]

    def test_with_no_route_to_the_source_registers_go_on(self, rp):
        rp.route(Prefix.of(S, 16), None)
        for _ in range(3):
            assert rp.register() == ["lan0"]
            rp.run(100)
        assert rp.said() == []

    def test_a_register_to_another_of_our_addresses_is_stopped(self, rp):
        assert rp.register(to=at("src0", 5)) == []
        assert (rp.said(), rp.dropped()) == ([STOP], {"not-rp": 1})

    def test_a_register_to_somebody_else_is_dropped_in_silence(self, rp):
        assert rp.register(to=A("10.255.0.77")) == []
        assert (rp.said(), rp.dropped()) == ([], {"wrong-destination": 1})

    def test_a_register_in_the_ssm_range_is_stopped(self, rp):
        assert rp.register(datagram(group=SSM)) == []
        assert rp.said() == [STOP]

    @pytest.mark.parametrize("key", ["senders", "sources"])
    def test_the_filter_stops_unlisted_addresses(self, rp, key):
        rp.configure(register=Register(**{key: (Prefix.parse("10.8.0.0/16"),)}))
        assert rp.register() == []
        assert (rp.said(), rp.dropped()) == ([STOP], {"register-filter": 1})
        rp.configure(register=Register(**{key: (Prefix.parse("10.9.0.0/16"),)}))
        assert rp.register() == ["lan0"]

    def test_a_checksum_over_the_whole_register_is_accepted(self, rp):
        message = checksum.fill(b"\x21\0\0\0\0\0\0\0" + datagram(number=77), 2)
        rp.receive("src0", A("10.9.0.1"), message, RP)
        assert len(rp.injected) == 1
