"""Collects the wire formats of all extensions, for `pimd decode`, scapy and Wireshark.

An extension's `messages` module may define these names:

    MESSAGES          a tuple of its `ExtensionMessage` classes
    CAPABILITY        its bit in the Capabilities option of a Hello, as a mask such as `1 << 16`
    HELLO_OPTIONS     a tuple of its `HelloOption`s
    TITLE             what Wireshark calls its capability; by default, the extension's name
    FILTER_PREFIX     how its fields' names begin in Wireshark; by default `pimd.NAME`
    DISSECTOR_FIELDS  further fields to declare for its `dissector.lua`

A format that is not a PIM message needs code of its own, in up to three more files of the
extension. `decode.py` defines DECODERS for `pimd decode`. `layers.py` defines LAYERS for scapy.
`dissector.lua` becomes a part of the Wireshark dissector.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

from pimd.config import discovery
from pimd.config.errors import InputError, quoted
from pimd.wire import igmp, mld, pim
from pimd.wire.address import Address
from pimd.wire.pim import CAPABILITIES, ExtensionMessage, HelloOption
from pimd.wire.pim.fields import Field
from pimd.wire.summary import Row

_STANDARD_NAMES = (
    *pim.NAMES,
    *igmp.NAMES,
    *mld.NAMES,
    pim.Unknown.name,
    "malformed",
    "unsupported",
)


class IpDecoder(NamedTuple):
    """How `pimd decode` reads a protocol that has an IP protocol number of its own."""

    name: str  # the `type` in the output of `pimd decode`
    protocol: int
    accepts: Callable[[Address], bool]  # whether to decode a packet with this destination
    read: Callable[[bytes], Row]  # the fields of an IP payload; may raise DecodeError
    summarize: Callable[[Row], Iterator[str]]  # formats those fields for a line of text


class UdpDecoder(NamedTuple):
    """How `pimd decode` reads a protocol over UDP."""

    name: str  # the `type` in the output of `pimd decode`
    port: int  # the destination port
    read: Callable[[bytes], Row]  # the fields of a UDP payload; may raise DecodeError
    summarize: Callable[[Row], Iterator[str]]


class TcpDecoder(NamedTuple):
    """How `pimd decode` reads a protocol over TCP. In the output, `type` is `NAME-MESSAGE`.

    `length` returns the size of the first message in the stream, or None if its header is
    incomplete. `read` returns the name and the fields of one whole message. Its other two arguments
    are dictionaries in which it may keep state: one for this direction of the connection, and one
    for the opposite direction. Both functions raise DecodeError for bad input.
    """

    name: str
    port: int
    length: Callable[[bytearray], int | None]
    read: Callable[[bytes, dict[str, Any], dict[str, Any]], tuple[str, Row]]
    summarize: Callable[[Row], Iterator[str]]


class Formats:
    """What one extension's `messages` module defines. Raises InputError if that is not valid."""

    def __init__(self, module_name: str) -> None:
        module = discovery.part(module_name, "messages")
        self.module_name = module_name
        self.name = module_name.rpartition(".")[2]
        self.messages: tuple[type[ExtensionMessage], ...] = getattr(module, "MESSAGES", ())
        self.capability: int = getattr(module, "CAPABILITY", 0)
        self.hello_options: tuple[HelloOption, ...] = getattr(module, "HELLO_OPTIONS", ())
        self.title: str = getattr(module, "TITLE", self.name)
        self.filter_prefix: str = getattr(module, "FILTER_PREFIX", f"pimd.{self.name}")
        self.dissector_fields: tuple[Field, ...] = getattr(module, "DISSECTOR_FIELDS", ())
        self._check()

    def error(self, cause: str) -> InputError:
        return InputError(cause, f"extension {quoted(self.module_name)}")

    def _check(self) -> None:
        if not isinstance(self.messages, tuple | list):
            raise self.error("MESSAGES must be a tuple, such as MESSAGES = (Ping,)")
        if self.capability not in (0, *(1 << bit for bit in range(32))):
            raise self.error("CAPABILITY must be one bit of 32, such as CAPABILITY = 1 << 16")
        for message_class in self.messages:
            if not (
                isinstance(message_class, type) and issubclass(message_class, ExtensionMessage)
            ):
                raise self.error(
                    f"MESSAGES holds {message_class!r}, which is no ExtensionMessage class"
                )
            try:
                message_class.check()
            except TypeError as error:
                raise self.error(f"{message_class.__name__}: {error}") from None


class Catalog:
    """The formats of a set of extensions. Raises InputError if two use the same code or name."""

    def __init__(self, module_names: Iterable[str]) -> None:
        self.extensions = [Formats(name) for name in dict.fromkeys(module_names)]
        self._check_unique()
        self.messages = tuple(
            message_class for each in self.extensions for message_class in each.messages
        )
        self.by_name = {message_class.name: message_class for message_class in self.messages}
        self.hello_options = {o.type: o for each in self.extensions for o in each.hello_options}
        self._by_code = {
            (message_class.type, message_class.code): message_class
            for message_class in self.messages
        }

    def decode(self, message: pim.Unknown) -> ExtensionMessage | None:
        """Read a message, or return None if no extension defines it. Raises DecodeError."""
        message_class = self._by_code.get((message.type, message.flags))
        return (
            message_class.decode(message)
            if message_class and message_class.matches(message)
            else None
        )

    @cached_property
    def ip_decoders(self) -> dict[int, IpDecoder]:
        return {each.protocol: each for each in self.decoders if isinstance(each, IpDecoder)}

    @cached_property
    def tcp_decoders(self) -> dict[int, TcpDecoder]:
        return {each.port: each for each in self.decoders if isinstance(each, TcpDecoder)}

    @cached_property
    def udp_decoders(self) -> dict[int, UdpDecoder]:
        return {each.port: each for each in self.decoders if isinstance(each, UdpDecoder)}

    @cached_property
    def decoders(self) -> list[IpDecoder | TcpDecoder | UdpDecoder]:
        modules = (discovery.part(each.module_name, "decode") for each in self.extensions)
        return [decoder for module in modules for decoder in getattr(module, "DECODERS", ())]

    def _check_unique(self) -> None:
        owners = {f'the name "{name}"': "pimd itself" for name in _STANDARD_NAMES}
        owners[f"Hello option {CAPABILITIES}"] = "pimd itself"
        for extension in self.extensions:
            for user, identifier, advice in _identifiers(extension):
                if identifier in owners:
                    cause = f"{user} uses {identifier}, as {owners[identifier]} does"
                    raise extension.error(f"{cause}; {advice}")
                owners[identifier] = f"{user} of {extension.module_name}"


def _identifiers(extension: Formats) -> Iterator[tuple[str, str, str]]:
    """Yield each identifier that must be unique among the extensions.

    Each item has three texts: what uses the identifier, the identifier, and advice for a conflict.
    """
    for message_class in extension.messages:
        code = f"code 0x{message_class.code:02X} of PIM type {message_class.type}"
        yield message_class.__name__, code, "choose a free code from 0xE0 to 0xEF"
        yield message_class.__name__, f'the name "{message_class.name}"', "choose another"
    if extension.capability:
        bit = extension.capability.bit_length() - 1
        yield "CAPABILITY", f"capability bit {bit}", "choose a free bit from 16 to 31"
    for option in extension.hello_options:
        yield "HELLO_OPTIONS", f"Hello option {option.type}", "choose a free type from 65200 up"


@cache
def load(*module_names: str) -> Catalog:
    """The catalog of all bundled extensions, and of these further ones."""
    return Catalog((*discovery.bundled(), *module_names))
