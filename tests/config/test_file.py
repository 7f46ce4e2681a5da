"""Reading configuration files, and the error messages for wrong ones."""

import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import inspect

from pimd.config import units
from pimd.config.errors import InputError
from pimd.config.extended import config_type
from pimd.config.file import dump_config, load_config
from pimd.config.model import Config

MANUAL = (Path(__file__).parents[2] / "docs/configuration.md").read_text()
PLAIN = '# Zürich\n[interfaces.eth0]\ndr_priority = 10\n\n[[rp]]\naddress = "10.255.0.2"\n'


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(content):
        Path("pimd.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config("pimd.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(load, encoding, newline):
    config = load(PLAIN.replace("\n", newline).encode(encoding))
    assert config == load(PLAIN)
    assert config.interfaces["eth0"].dr_priority == 10


@pytest.mark.parametrize(
    ("parse", "written", "value"),
    [
        *((units.parse_duration, text, 0.005) for text in ("5ms", "5 ms", "5\xa0MS", "5000µs")),
        *((units.parse_rate, text, 1e7) for text in ("10mbit", "10Mbit", "10 Mbps", "0.01Gbit/s")),
        (units.parse_duration, "2.5min", 150),
        (units.parse_duration, 0, 0),
        (units.parse_fraction, "1 %", 0.01),
    ],
)
def test_units(parse, written, value):
    assert parse(written) == value


@given(st.floats(1e-6, 1e12))
def test_what_is_written_reads_back(value):
    assert units.parse_duration(units.format_duration(value)) == value
    assert units.parse_rate(units.format_rate(value)) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[interfaces.eth0]\n\n[interfaces.eth1]\ndr_priorty = 2\n",
            '4: interfaces.eth1.dr_priorty: unknown key; did you mean "dr_priority"?',
        ),
        (
            "[timers]\nhello_period = 5",
            '2: timers.hello_period: "5" needs a unit, such as 5ms or 5s',
        ),
        ("[timers]\nhello_period = 5s", "2: not valid TOML: "),
        (
            '[timers]\nhello_period = "1ms"',
            "2: timers.hello_period: 1ms is too small; the least is 100ms",
        ),
        ('[spt]\nrate = "1 MB/s"', '2: spt.rate: "1 MB/s" reads as bytes'),
        ('[spt]\npolicy = "nevr"', 'threshold; did you mean "never"?'),
        ('[spt]\npolicy = "never"\npolicy = "never"', '3: "policy" was already given'),
        ("ipv6\xa0= true", "1: not valid TOML: a no-break space"),
        ("[spt]\npolicy = \u201cnever\u201d", "2: not valid TOML: curly quotes"),
        ('[[rp]]\naddress = "10.0.0.1"\n[[rp]]\ngroups = []', '3: rp[1]: "address" is missing'),
        ('[[rp]]\naddress = "239.1.1.1"', '2: rp[0].address: "239.1.1.1" is not a unicast address'),
        ('[rp]\naddress = "10.0.0.1"', "1: rp: expected a list"),
        ('ssm_groups = ["232.1.1.1/8"]', "did you mean 232.0.0.0/8?"),
        ('ssm_groups = ["10.0.0.0/8"]', "is not a range of groups"),
        (
            "[interfaces.eth0]\ndr_priority = true",
            '2: interfaces.eth0.dr_priority: "True" is not a whole',
        ),
        ("[interfaces.a-name-that-is-too-long]", "cannot be a Linux device's name"),
        (
            "[interfaces.e]\nigmp_version = 2\nigmp_min_version = 3",
            "3: interfaces.e.igmp_min_version: hosts answer in the version of our Queries",
        ),
        ('[interfaces.e]\njoins = [{group = "232.1.1.1"}]', "2: interfaces.e.joins[0]: a group in"),
        ('[timers]\nregister_suppression_time = "8s"', "5s must be less than half of"),
        ("# Zürich\n# Genève".encode("latin-1"), "1: not valid UTF-8; save the file as UTF-8"),
        ("a = " + "[" * 5000, "nested too deeply"),
        (" " * 5_000_000, "larger than the limit of 4 MiB"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_an_error_names_the_line_the_cause_and_the_fix(load, text, message):
    with pytest.raises(InputError, match=r"^pimd\.toml:.*" + re.escape(message)):
        load(text)


@pytest.mark.parametrize("text", re.findall(r"```toml\n(.*?)```", MANUAL, re.S), ids=len)
def test_the_manuals_examples_load_and_survive_a_round_trip(load, text):
    config = load(text)
    assert config != Config()
    assert load(dump_config(config)) == config


def test_the_manual_names_every_setting():
    def keys(kind):
        for field in kind.fields if isinstance(kind, inspect.StructType) else ():
            yield field.name
            yield from keys(field.type)
        for part in ("item_type", "value_type"):
            if hasattr(kind, part):
                yield from keys(getattr(kind, part))
        for each in getattr(kind, "types", ()):
            yield from keys(each)

    assert [key for key in keys(inspect.type_info(config_type())) if key not in MANUAL] == []
