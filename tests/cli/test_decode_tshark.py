"""tshark as the judge, of how we read other routers' packets and of how we write our own."""

from collections import Counter, defaultdict

import pytest

from pimd.cli.decode import capture, datagrams, rows
from pimd.wire import ip, mld
from tests.wire import samples
from tests.wire.captures import SHARED, dissect, needs_tshark, pcap

pytestmark = needs_tshark

PIM_TYPES = {
    "hello": 0,
    "register": 1,
    "register-stop": 2,
    "join-prune": 3,
    "bootstrap": 4,
    "assert": 5,
    "candidate-rp": 8,
}
MLD_TYPES = {"130", "131", "132", "143"}
RECORD_TYPES = ["is-in", "is-ex", "to-in", "to-ex", "allow", "block"]


def decoded(path):
    with open(path, "rb") as file:
        found = (d for d in datagrams.find(capture.frames(file), Counter()) if d.protocol != 6)
        return {row["frame"]: row for row in map(rows.describe, found)}


def pim_fields(row):
    """Our row in tshark's words, as (field, value)."""
    yield from [("version", 2), ("type", PIM_TYPES[row["type"]]), ("cksum.status", 1)]
    match row["type"]:
        case "hello":
            yield from ((k, row[k]) for k in ("holdtime", "dr_priority", "generation_id"))
            delay = row["lan_prune_delay"] or {}
            yield "t", delay.get("tracking")
            yield "propagation_delay", delay.get("propagation_delay_ms")
            yield "override_interval", delay.get("override_interval_ms")
            yield from (("address_list", address) for address in row["addresses"])
            for option in row["options"]:
                if option["type"] == 21:
                    yield "state_refresh_version", bytes.fromhex(option["value"])[0]
                    yield "state_refresh_interval", bytes.fromhex(option["value"])[1]
        case "register":
            yield "register_flag.null_register", row["null"]
            yield "register_flag.border", row["border"]
        case "register-stop":
            yield from [("group", row["group"]), ("source", row["source"])]
        case "assert":
            yield from ((key, row[key]) for key in ("group", "source", "rpt", "metric"))
            yield "metric_pref", row["preference"]
        case "join-prune":
            yield from [("upstream_neighbor", row["upstream"]), ("holdtime", row["holdtime"])]
            yield "numgroups", len(row["groups"])
            for entry in row["groups"]:
                yield "group", entry["group"]
                for verb in ("join", "prune"):
                    yield f"num{verb}s", len(entry[f"{verb}s"])
                    for source in entry[f"{verb}s"]:
                        yield f"{verb}_ip", source["address"]
                        yield "source_addr.flags.w", source["wildcard"]
                        yield "source_addr.flags.r", source["rpt"]
        case "bootstrap":
            yield from [("bsr", row["bsr"]), ("bsr_priority", row["priority"])]
            yield from [("fragment_tag", row["tag"]), ("hash_mask_len", row["hash_mask_length"])]
            for groups in row["groups"]:
                yield from range_fields(groups)
                yield from [("rp_count", groups["rp_count"]), ("frp_count", len(groups["rps"]))]
                for rp in groups["rps"]:
                    yield from rp_fields(rp)
        case "candidate-rp":
            yield from rp_fields(row)
            yield "prefix_count", len(row["groups"])
            for groups in row["groups"]:
                yield from range_fields(groups)


def rp_fields(rp):
    return [("rp", rp["address"]), ("holdtime", rp["holdtime"]), ("priority", rp["priority"])]


def range_fields(groups):
    yield from zip(("group", "mask_len"), groups["range"].split("/"), strict=True)
    yield from [("group_addr.flags.b", groups["bidir"]), ("group_addr.flags.z", groups["scope"])]


def igmp_fields(row):
    version = row["version"]
    report = {1: 0x12, 2: 0x16, 3: 0x22}[version]
    yield "type", {"igmp-query": 0x11, "igmp-leave": 0x17, "igmp-report": report}[row["type"]]
    yield from [("version", version), ("checksum.status", 1)]
    for part in row.get("records", [row]):
        yield "maddr", part["group"]
        if version == 3:
            yield "num_src", len(part["sources"])
            yield from (("saddr", source) for source in part["sources"])
        if part is not row:
            yield "record_type", RECORD_TYPES.index(part["type"]) + 1
    if row["type"] == "igmp-query" and version > 1:
        yield "max_resp", round(row["max_response"] * 10)
    if row["type"] == "igmp-query" and version == 3:
        yield from [("s", row["suppress"]), ("qrv", row["robustness"])]
        if row["interval"] < 128:  # tshark shows the code, not the time
            yield "qqic", row["interval"]


def mld_fields(row):
    report = {1: 131, 2: 143}[row["version"]]
    yield "type", {"mld-query": 130, "mld-done": 132, "mld-report": report}[row["type"]]
    yield "checksum.status", 1
    for part in row.get("records", [row]):
        prefix = "mld" if part is row else "mldr.mar"
        yield f"{prefix}.multicast_address", part["group"]
        if row["version"] == 2:
            yield f"{prefix}.nb_sources", len(part["sources"])
            yield from ((f"{prefix}.source_address", source) for source in part["sources"])
        if part is not row:
            yield "mldr.mar.record_type", RECORD_TYPES.index(part["type"]) + 1
    if row["type"] == "mld-query":
        name = "delay" if row["version"] == 1 else "code"
        yield f"mld.maximum_response_{name}", round(row["max_response"] * 1000)
    if row["type"] == "mld-query" and row["version"] == 2:
        yield from [("mld.flag.s", row["suppress"]), ("mld.flag.qrv", row["robustness"])]
        yield "mld.qqi", row["interval"]


def bfd_fields(row):
    yield "sta", ["admin-down", "down", "init", "up"].index(row["state"])
    yield "detect_time_multiplier", row["detect_mult"]
    yield from ((name, row[name]) for name in ("my_discriminator", "your_discriminator"))
    flags = "poll", "final", "control_plane_independent", "authentication_present", "demand"
    yield from ((f"flags.{name[0]}", row[name]) for name in flags)
    yield "desired_min_tx_interval", row["desired_min_tx_us"]
    yield "required_min_rx_interval", row["required_min_rx_us"]
    yield "required_min_echo_interval", row["required_min_echo_rx_us"]


def is_control(fields):
    if "3784" in fields.get("udp.dstport", ()):  # multihop BFD has another port
        return True
    return "pim" in fields or "igmp" in fields or MLD_TYPES & set(fields.get("icmpv6.type", ()))


def plain(value):
    if isinstance(value, str) and "." not in value and ":" not in value:
        return {"True": 1, "False": 0}.get(value) or int(value.replace("False", "0"), 0)
    return value


def compare(path):
    """Checks every frame, and counts them by type."""
    ours, theirs = decoded(path), dissect(path)
    wanted = [n for n, fields in enumerate(theirs, 1) if is_control(fields)]
    assert list(ours) == wanted
    for number, row in ours.items():
        shown = theirs[number - 1]
        ipv6 = ":" in row["to"]
        sources, destinations = (shown[f"{'ipv6' if ipv6 else 'ip'}.{e}"] for e in ("src", "dst"))
        assert (row["from"], row["to"]) == (sources[0], destinations[0])
        assert row["time"] == pytest.approx(float(shown["frame.time_epoch"][0]), abs=1e-6)
        assert "_ws.malformed" not in shown
        assert ipv6 or set(shown["ip.checksum.status"]) == {"1"}
        if row["type"] == "unsupported":
            assert (row["detail"], shown["pim.version"]) == ("PIMv1", ["1"])
            continue
        if row["type"] == "register":
            size = 40 + int(shown["ipv6.plen"][1]) if ipv6 else int(shown["ip.len"][1])
            assert (row["source"], row["group"], row["size"]) == (sources[1], destinations[1], size)
            if ipv6 and row["null"]:  # it also shows the dummy PIM header
                for name in "pim.version", "pim.type", "pim.cksum.status":
                    del shown[name][1:]
        membership = ("icmpv6", mld_fields) if ipv6 else ("igmp", igmp_fields)
        protocol, fields = ("pim", pim_fields) if row["type"] in PIM_TYPES else membership
        if row["type"] == "bfd":
            protocol, fields = "bfd", bfd_fields
        expected = defaultdict(list)
        for name, value in fields(row):
            if protocol == "pim" and ":" in str(value):
                name = name.removesuffix("_ip") + "_ip6"
            expected[f"{protocol}.{name}"] += [] if value is None else [plain(value)]
        for name in "pim.group", "pim.group_ip6":
            shown[name] = shown[name][::2]  # it shows each one twice
        assert {name: list(map(plain, shown[name])) for name in expected} == expected, number
    return Counter(row["type"] for row in ours.values())


@pytest.mark.skipif(not SHARED.is_dir(), reason="the sample captures are absent")
def test_other_routers_packets_decode_to_the_fields_that_tshark_shows():
    seen = sum(map(compare, sorted(SHARED.glob("*.pcap"))), Counter())
    assert set(seen) >= {*PIM_TYPES, "igmp-query", "igmp-report", "igmp-leave", "unsupported"} - {
        "assert"
    }
    assert set(seen) >= {"mld-query", "mld-report", "bfd"}


def test_tshark_reads_what_we_write_as_we_mean_it(tmp_path):
    path = tmp_path / "ours.pcap"
    path.write_bytes(pcap(map(ip.encode, samples.packets() + samples.packets(**samples.IPV6_ENDS))))
    names = [message.name for _, message in samples.messages()]
    for _, message in samples.messages(**samples.IPV6_ENDS):
        names.append(message.name if message.name in PIM_TYPES else mld.name_of(message))
    assert compare(path) == Counter(names)
