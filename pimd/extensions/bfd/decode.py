"""How `pimd decode` shows a BFD Control packet."""

from collections.abc import Iterator

from pimd.extensions.bfd import packet
from pimd.extensions.catalog import UdpDecoder
from pimd.wire.summary import Row, named


def _read(data: bytes) -> Row:
    control = packet.decode(data)
    fields = control._asdict()
    for name in "desired_min_tx", "required_min_rx", "required_min_echo_rx":
        fields[f"{name}_us"] = fields.pop(name)
    diagnostic = packet.diagnostic_text(control.diagnostic)
    return fields | {"state": control.state.text, "diagnostic": diagnostic}


def _summarize(row: Row) -> Iterator[str]:
    yield row["state"]
    yield from named(row, "diagnostic", "poll", "final", "demand", "authentication_present")
    yield f"tx {row['desired_min_tx_us'] / 1000:g} ms"
    yield f"rx {row['required_min_rx_us'] / 1000:g} ms"
    yield from named(row, "detect_mult", "my_discriminator", "your_discriminator")


DECODERS = (UdpDecoder("bfd", packet.PORT, _read, _summarize),)
