"""The text tables of `pimd show`."""

from pimd.cli.tables import render

ROWS = [
    {"vrf": "red", "family": "ipv4", "name": "eth0", "dr": "10.0.0.2", "mtu": 1500},
    {"vrf": "red", "family": "ipv6", "name": "eth0", "dr": "fe80::5054:ff:fe12:3456", "mtu": 1500},
]


def test_each_family_has_its_own_table_and_wide_ipv6_rows_are_folded():
    assert render("interfaces", ROWS, width=30).splitlines() == [
        "VRF red, IPv4",
        "NAME  DR        MTU",
        "eth0  10.0.0.2  1500",
        "",
        "VRF red, IPv6",
        "NAME  DR",
        "    MTU",
        "eth0  fe80::5054:ff:fe12:3456",
        "    1500",
    ]
    assert render("interfaces", ROWS).endswith("eth0  fe80::5054:ff:fe12:3456  1500")
