"""Checks that Joins and Registers can reach each RP.

If this router is a candidate RP or a candidate BSR, the machine must also have the address that is
configured for that role.
"""

from collections.abc import Iterator
from shlex import quote

from pimd.host.doctor.machine import RTN_UNICAST, Machine
from pimd.host.doctor.model import Finding, Rp, Setup
from pimd.wire.address import IPV4, format_address


def check(setup: Setup, machine: Machine) -> Iterator[Finding]:
    own = machine.own_addresses(setup)
    devices = "the default VRF" if setup.vrfs else "this machine"
    for setting, address in setup.candidacies:
        if address not in own:
            address_text = format_address(address)
            ipv4 = machine.family is IPV4  # an IPv6 address may be `address` or `ipv6_address`
            name = f"{setting}.address" if ipv4 else f"The IPv6 address of {setting}"
            yield Finding(
                "candidate-address",
                f"{name} is {address_text}, which no device of {devices} has.",
                "Correct the setting, or add the address",
                (f"ip address add {address_text}/{machine.family.bits} dev lo",),
            )
    candidate_addresses = {address for _, address in setup.candidacies}
    for rp in setup.rps:
        if not (rp.address in candidate_addresses or rp.address in own):
            yield from _check_remote_rp(rp, setup, machine)


def _check_remote_rp(rp: Rp, setup: Setup, machine: Machine) -> Iterator[Finding]:
    """Yield the first problem, if any, on the path to an RP that is another router."""
    address, route = format_address(rp.address), machine.route(rp.address)
    add_address = f"ip address add {address}/{machine.family.bits} dev lo"
    address_advice = f"Correct the RP's address, or run `{add_address}` on the RP"
    if route is None or route.device is None:
        yield Finding(
            "rp-no-route",
            f"There is no route to the RP {address}, so no Join or Register can be sent to it.",
            "Have your routing protocol announce it, "
            f"or run `ip route add {address} via NEIGHBOUR`",
            rp=address,
        )
        return
    device = route.device
    interface = next((each for each in setup.interfaces if each.name == device.name), None)
    about_route = f"The route to the RP {address} leaves by {device.name}"
    if route.kind != RTN_UNICAST:
        kind = "a broadcast" if machine.family is IPV4 else "an anycast"
        problem = f"The RP's address {address} is {kind} or loopback address, and no router's."
        yield Finding("rp-unowned", problem, "Correct the RP's address", rp=address)
    elif route.on_link and machine.neighbor_failed(device, rp.address):
        request = "ARP" if machine.family is IPV4 else "Neighbor Solicitations"
        problem = f"Nobody on {device.name} answers {request} for the RP {address}."
        yield Finding("rp-unowned", problem, address_advice, rp=address)
    elif (interface is None or interface.passive) and (rp.no_neighbor or not setup.running):
        # Among equal-cost routes, the daemon prefers a next hop that is a PIM neighbour. So with a
        # running daemon, report this only if the daemon has found no such next hop.
        change = "Remove passive from" if interface else "Add"
        yield Finding(
            "rp-route-not-pim",
            f"{about_route}, where this router does not run PIM, so no Join can be sent.",
            f"{change} [interfaces.{device.name}], or route {address} by a PIM neighbour",
            rp=address,
        )
    elif rp.no_neighbor:
        yield Finding(
            "rp-no-neighbor",
            f"{about_route}, but not to a PIM neighbour, so no Join can be sent.",
            f"Start PIM on the next hop; `tcpdump -ni {quote(device.name)} pim` shows its Hellos",
            rp=address,
        )
    elif rp.unanswered:
        yield Finding(
            "rp-no-answer",
            f"The RP {address} has not answered this router's Registers: nobody may have that "
            "address, or the RP may have no route back.",
            f"{address_advice}; if it has the address, run `pimd doctor` there",
            rp=address,
            certain=False,
        )
