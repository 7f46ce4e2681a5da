"""Exchanges area-scope opaque LSAs (RFC 5250) with FRR's ospfd on this machine, through its API.

The API uses two TCP connections. We open one for requests. ospfd opens the other for notifications,
to a port that is one higher than our source port. If the connections are lost, ospfd withdraws our
LSAs, and we forget the LSAs that it gave us and connect again.
"""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import ExitStack, suppress

from pimd.extensions.linkstate.requests import OpaqueLsa
from pimd.wire.address import Address

OPAQUE_TYPE = 200  # from the range for private use
RETRY = 1.0  # seconds between two attempts to connect
CONNECT_TIMEOUT = 10.0  # seconds

_HOST = "127.0.0.1"
_AREA_SCOPE = 10  # the LS type of an opaque LSA that is flooded in one area
_MAX_AGE = 3600  # seconds; an LSA of this age is withdrawn
_AGE_MASK = 0x7FFF  # the top bit of the age is DoNotAge
# The API's message types (MSG_* in FRR's ospf_api.h): our requests, and then ospfd's messages.
_REGISTER_TYPE, _REGISTER_EVENT, _SYNC, _ORIGINATE, _DELETE = 1, 3, 4, 5, 6
_REPLY, _READY, _UPDATED, _DELETED = 10, 11, 12, 13
_HEADER = struct.Struct("!BBHI")  # version, type, length, sequence
_LSA = struct.Struct("!HBBIIIHH")  # age, options, type, ID, router, sequence, checksum, length
_NOTIFICATION_HEADER_SIZE = 12  # the bytes that precede the LSA
# The filter that selects area-scope LSAs of every origin and every area. Its fields are a bit mask
# of LS types, the origin (2 means any), and the number of areas (0 means all).
_EVERY_AREA_LSA = struct.pack("!HBB", 1 << (_AREA_SCOPE - 1), 2, 0)


class OspfApi:
    """A client of the API. It reconnects until it is closed.

    It calls `learn` with each LSA that ospfd reports, and `warn` with the text of each problem.
    In both directions, an `OpaqueLsa` with an empty body means that the LSA is withdrawn. Its
    `number` is the opaque ID.
    """

    def __init__(
        self, port: int, learn: Callable[[OpaqueLsa], None], warn: Callable[[str], None]
    ) -> None:
        self._port = port
        self._learn = learn
        self._warn = warn
        self._own: dict[int, bytes] = {}  # the bodies of our LSAs, by opaque ID
        self._known: set[tuple[Address, int]] = set()  # router and opaque ID of each learnt LSA
        self._areas: list[bytes] = []  # where ospfd has said (_READY) that we may originate LSAs
        self._writer: asyncio.StreamWriter | None = None
        self._task = asyncio.create_task(self._run())

    @property
    def idle(self) -> bool:
        """Whether all our LSAs are withdrawn, in which case the connection is not needed."""
        return not self._own

    def originate(self, lsa: OpaqueLsa) -> None:
        self._own[lsa.number] = lsa.body
        for area in self._areas:
            self._publish(area, lsa.number)
        if not lsa.body:
            del self._own[lsa.number]

    def close(self) -> None:
        self._task.cancel()

    async def _run(self) -> None:
        while True:
            try:
                with ExitStack() as cleanup:
                    await self._session(cleanup)
            except (OSError, EOFError, struct.error) as error:
                cause = getattr(error, "strerror", None) or "the connection ended"
                self._warn(
                    f"{cause} on port {self._port}; run ospfd with -a and `capability opaque`"
                )
            self._areas, self._writer = [], None
            while self._known:
                self._learn(OpaqueLsa(*self._known.pop(), b""))
            await asyncio.sleep(RETRY)

    async def _session(self, cleanup: ExitStack) -> None:
        """Connect, register for our opaque type, and read until a connection ends."""

        loop = asyncio.get_running_loop()
        request_socket, listening = (cleanup.enter_context(socket.socket()) for _ in range(2))
        request_socket.setblocking(False)
        listening.setblocking(False)
        listening.bind((_HOST, 0))
        listening.listen()
        request_socket.bind((_HOST, listening.getsockname()[1] - 1))
        async with asyncio.timeout(CONNECT_TIMEOUT):
            await loop.sock_connect(request_socket, (_HOST, self._port))
            notification_socket = cleanup.enter_context((await loop.sock_accept(listening))[0])
        replies, self._writer = await asyncio.open_connection(sock=request_socket)
        notifications, notification_writer = await asyncio.open_connection(sock=notification_socket)
        cleanup.callback(self._writer.close)
        cleanup.callback(notification_writer.close)
        self._request(_REGISTER_TYPE, bytes([_AREA_SCOPE, OPAQUE_TYPE, 0, 0]))
        self._request(_REGISTER_EVENT, _EVERY_AREA_LSA)
        self._request(_SYNC, _EVERY_AREA_LSA)

        async def read_replies() -> None:
            with suppress(OSError, EOFError):  # The other connection then fails too.
                await self._read(replies)

        cleanup.callback(asyncio.create_task(read_replies()).cancel)
        await self._read(notifications)

    async def _read(self, reader: asyncio.StreamReader) -> None:
        while True:
            _, kind, length, _ = _HEADER.unpack(await reader.readexactly(_HEADER.size))
            body = await reader.readexactly(length)
            if kind == _REPLY and body[:1] != b"\0":
                self._warn(
                    f"ospfd refused a request, with code {int.from_bytes(body[:1], signed=True)}"
                )
            elif kind == _READY and (area := body[4:8]) not in self._areas:
                self._areas.append(area)
                for number in self._own:
                    self._publish(area, number)
            elif kind in (_UPDATED, _DELETED):
                self._on_notification(body[_NOTIFICATION_HEADER_SIZE:], kind == _DELETED)

    def _on_notification(self, lsa: bytes, deleted: bool) -> None:
        age, _, kind, lsa_id, router, _, _, length = _LSA.unpack_from(lsa)
        # An opaque LSA's ID is 8 bits of opaque type and 24 bits of opaque ID.
        if kind != _AREA_SCOPE or lsa_id >> 24 != OPAQUE_TYPE:
            return
        key = router, lsa_id & 0xFFFFFF
        if deleted or age & _AGE_MASK >= _MAX_AGE:
            self._known.discard(key)
            self._learn(OpaqueLsa(*key, b""))
        else:
            self._known.add(key)
            self._learn(OpaqueLsa(*key, lsa[_LSA.size : length]))

    def _publish(self, area: bytes, number: int) -> None:
        """Originate one of our LSAs in an area, or delete it if its body is empty."""
        if body := self._own[number]:
            lsa_id, length = OPAQUE_TYPE << 24 | number, _LSA.size + len(body)
            header = _LSA.pack(0, 0, _AREA_SCOPE, lsa_id, 0, 0, 0, length)
            interface_address = bytes(4)  # only a link-scope LSA needs one
            self._request(_ORIGINATE, interface_address + area + header + body)
        else:
            self._request(_DELETE, area + struct.pack("!BBxxI", _AREA_SCOPE, OPAQUE_TYPE, number))

    def _request(self, kind: int, body: bytes) -> None:
        if self._writer:
            version = sequence = 1
            self._writer.write(_HEADER.pack(version, kind, len(body), sequence) + body)
