"""The process that repeats UDP datagrams does not hide a daemon that hangs."""

import marshal
import socket
from unittest.mock import Mock

from pimd.host import udp_sender


def test_it_pauses_while_the_daemon_is_silent_for_too_long(monkeypatch):
    now, sent = [0.0], []
    script = [((b"x", [], ("peer", 0)), "key", 1, 1, None, True), *8 * [None], (), None]
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)

    def poll(milliseconds):
        """Deliver the daemon's next message. None means that the timeout passes."""
        if not script:
            ours.close()
        elif (message := script.pop(0)) is None:
            now[0] += milliseconds / 1000
            return []
        else:
            ours.send(marshal.dumps(message))
        return [theirs]

    monkeypatch.setattr(udp_sender, "time", Mock(monotonic=lambda: now[0]))
    monkeypatch.setattr(udp_sender, "select", Mock(poll=lambda: Mock(poll=poll)))
    with theirs:
        udp_sender.Sender(theirs, Mock(sendmsg=lambda *_: sent.append(now[0])), 5).run()
    assert sent == [0, 1, 2, 3, 4, 9]
