"""One real daemon in a namespace that the test shares, so the test can play its neighbours."""

import signal
import subprocess
import sys
import time

import pytest

from pimd.host.client import NotRunning, request
from pimd.wire import ip, pim
from pimd.wire.address import ALL_PIM_ROUTERS, parse_address
from tests.forwarding.rig import Rig


class Pimd:
    def __init__(self, rig, folder):
        self.rig = rig
        self.file, self.socket, self.log = (folder / n for n in ("pimd.toml", "sock", "log"))
        self.process = None

    def write(self, text="", interfaces=3):
        names = "".join(f"[interfaces.r{number}]\n" for number in range(interfaces))
        self.file.write_text(f'forwarding = "{self.rig.name}"\n{text}\n{names}')

    def argv(self, *words):
        return [sys.executable, "-m", "pimd", *words, "--socket", str(self.socket)]

    def start(self, text="", interfaces=3, wrapper=()):
        self.write(text, interfaces)
        with self.log.open("a") as log:
            argv = [*wrapper, *self.argv("run", "--config", str(self.file))]
            self.process = subprocess.Popen(argv, stderr=log)
        self.until(self._answers, 180)  # a start takes long in the QEMU guest
        return self

    def command(self, *words):
        return subprocess.run(self.argv(*words), capture_output=True, text=True, timeout=120)

    def show(self, topic):
        return request(self.socket, "show", topic=topic)

    def until(self, condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not (answer := condition()):
            assert self.process.poll() is None, self.log.read_text()
            assert time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.02)
        return answer

    def tell(self, wire, sender, message):
        packet = ip.Packet(
            parse_address(sender), ALL_PIM_ROUTERS, pim.PROTOCOL, 1, 0, pim.encode(message)
        )
        self.rig.send(wire, ip.encode(packet))

    def meet(self, wire, address, **options):
        def known():
            self.tell(wire, address, pim.Hello(**{"holdtime": 600, "dr_priority": 0} | options))
            return address in {row["address"] for row in self.show("neighbors")}

        self.until(known)

    def resident_kb(self):
        with open(f"/proc/{self.process.pid}/statm") as sizes:
            return int(sizes.read().split()[1]) * 4

    def end(self):
        if self.process and self.process.poll() is None:
            self.process.send_signal(signal.SIGCONT)
            self.process.terminate()
            try:
                assert self.process.wait(60) == 0, self.log.read_text()
            finally:
                self.process.kill()

    def _answers(self):
        try:
            return self.show("status")
        except NotRunning:
            return None


@pytest.fixture
def wires():
    return 3


@pytest.fixture
def pimd(plane, wires, tmp_path_factory):
    with Rig(plane, wires) as rig:
        daemon = Pimd(rig, tmp_path_factory.mktemp("d"))
        try:
            yield daemon
        finally:
            daemon.end()
