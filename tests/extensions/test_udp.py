"""A user's extension that uses UDP, in the simulator and in namespaces."""

import sys

import pytest

MODULE = """
from pimd.extensions import udp
from pimd.extensions.api import IPV4, IPV6, Extension, format_address

PORT = 7000


class Greeter(Extension):
    families = IPV4, IPV6
    topics = ("greetings",)

    def start(self, router):
        self.rows = []

    def interface_changed(self, interface):
        if interface.running:
            self.router.context.outputs.append(udp.Listen(interface.index, PORT))

    def neighbor_changed(self, neighbor, fresh):
        if fresh:
            ends = neighbor.interface.address, 7001, neighbor.address, PORT
            datagram = udp.Datagram(neighbor.interface.index, *ends, b"hello", ttl=9)
            self.router.context.outputs.append(udp.Repeat(datagram, 0.05, 0.1, count=3))

    def command(self, report):
        if isinstance(report, udp.Datagram) and report.port == PORT:
            ends = format_address(report.source), format_address(report.destination)
            self.rows.append({"seen": [*ends, report.source_port, report.ttl, report.data.hex()]})
            return True
        return False

    def show(self, topic):
        return iter(self.rows)


def make(platform):
    return Greeter()
"""


@pytest.mark.parametrize("backend", ["sim", pytest.param("lab", marks=pytest.mark.live)])
def test_a_repeated_datagram_arrives_as_often_as_asked(request, backend, tmp_path, monkeypatch):
    (tmp_path / "greeter.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    request.addfinalizer(lambda: sys.modules.pop("greeter", None))
    config = {"extensions": ["greeter"], "ipv6": True}
    net = request.getfixturevalue(backend)(
        {"routers": ["a", "b"], "links": [["a", "b"]], "config": config}
    )
    net.wait(lambda: len(net.show("b", "greetings")) >= 6, "30s")
    net.run("300ms")
    ends = [[find("a", "b"), find("b", "a")] for find in (net.address, net.link_local)]
    expected = [[*pair, 7001, 9, b"hello".hex()] for pair in ends for _ in range(3)]
    assert [row["seen"] for row in net.show("b", "greetings")] == expected
