"""The table `[vrfs.NAME]`."""

import pickle
import tomllib

import pytest

from pimd.config.errors import InputError
from pimd.config.file import config_from, dump_config, load_config
from pimd.config.vrfs import for_vrf
from pimd.wire.address import parse_address

FILE = """
rp = [{address = "10.0.0.1"}]
qos.enabled = true
timers.hello_period = "7s"
interfaces.eth0.joins = [{group = "232.1.1.1"}]

[vrfs.red]
rp = [{address = "10.0.0.2"}]
ssm_groups = ["239.232.0.0/16"]
spt.policy = "coordinated"
recovery.scheme = "timer"
"""


def test_a_vrf_shares_the_timers_but_inherits_no_rp_and_no_mechanism():
    config = config_from(tomllib.loads(FILE))
    red, unnamed = for_vrf(config, "red"), for_vrf(config, "green")
    assert [rp.address for rp in red.rp] == [parse_address("10.0.0.2")]
    assert (red.spt.policy, red.recovery.scheme, red.qos.enabled) == ("coordinated", "timer", False)
    assert (unnamed.rp, unnamed.qos.enabled, unnamed.timers.hello_period) == ((), False, 7)
    assert [each.is_ssm(parse_address("232.1.1.1")) for each in (red, unnamed)] == [False, True]
    assert for_vrf(config, "default") is config
    assert config_from(tomllib.loads(dump_config(config))) == config
    assert pickle.loads(pickle.dumps(config)) == config


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("[vrfs.default]", ":1: vrfs.default: the default VRF's settings go at the top"),
        ("[vrfs.all]", "cannot be a Linux VRF's name"),
        ('[vrfs."my vrf"]', "cannot be a Linux VRF's name"),
        ("[vrf.red]", 'did you mean "vrfs"'),
        ("[vrfs.red.interfaces.eth0]", "vrfs.red.interfaces: all VRFs share this setting"),
        ("[vrfs.red]\nipv6 = true", ":2: vrfs.red.ipv6: all VRFs share this setting"),
        ('[vrfs.red]\nrp = [{address = "2001:db8::1"}]', ":2: vrfs.red.rp[0].address: 2001"),
        (
            'ipv6 = true\n[vrfs.red]\nrp = [{address = "10.0.0.1", groups = ["ff0e::/16"]}]',
            ":3: vrfs.red.rp[0].groups[0]: ff0e::/16 is IPv6, but 10.0.0.1 is not",
        ),
        ("[vrfs.red]\ninterdomain.domain = 1", "domain: trees between domains work only in"),
        ('[vrfs.red]\nlinkcast.groups = ["232.0.0.0/8"]', "Linkcast works only in the default"),
        ('[vrfs.red]\nqos.carrier = "ospf"', "vrfs.red.qos.carrier: ospf works only in"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, text, error):
    (tmp_path / "pimd.toml").write_text(text)
    with pytest.raises(InputError) as raised:
        load_config(tmp_path / "pimd.toml")
    assert error in str(raised.value)
