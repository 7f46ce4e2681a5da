"""`pimlab show`, `tree` and `link`, which inspect a running lab and change its links."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from netns.cli.labs import Commands, add_command

if TYPE_CHECKING:
    from netns.lab import Lab
    from netns.run.backend import Row
    from netns.topology.plan import Node, Port

# The options of `pimlab link`, each with its help text.
_IMPAIRMENTS = {
    "delay": "such as 10ms",
    "jitter": "such as 1ms",
    "rate": "such as 2mbit, or unlimited",
    "queue": "length of the transmit queue, in packets",
    "loss": "such as 1%%",
    "mtu": "bytes",
    "cost": "for unicast routing",
}
# The fields of `pimd show` whose values are interface names.
_INTERFACE_FIELDS = ("interface", "name", "iif", "oifs", "joins", "rpt_prunes")


def register(commands: Commands) -> None:
    show = add_command(
        commands, "show", "list the nodes, a node's links, or a router's state", takes_lab_name=True
    )
    show.add_argument("node", metavar="NODE", nargs="?")
    topics = "as for `pimd show`: neighbors, interfaces, groups, routes, rp, counters, ..."
    show.add_argument("topic", metavar="TOPIC", nargs="?", help=topics)
    show.add_argument("group", metavar="GROUP", nargs="?", help="only what concerns this group")
    show.add_argument("--json", action="store_true", help="print JSON")
    show.set_defaults(run=_show)

    tree = add_command(
        commands, "tree", "draw a group's trees from the routers' state", takes_lab_name=True
    )
    tree.add_argument("group", metavar="GROUP")
    tree.add_argument("--format", choices=("text", "dot", "svg"), default="text")
    tree.set_defaults(run=_tree)

    link = add_command(commands, "link", "list the links, or change one", takes_lab_name=True)
    link.epilog = (
        "With two values, as in --rate 10mbit,1mbit, the first applies to the packets that the "
        "first end sends, and the second to those of the other end."
    )
    link.add_argument("link", metavar="END", nargs="*", help="the link's two ends, or its name")
    link.add_argument("--state", choices=("up", "down"))
    for key, meaning in _IMPAIRMENTS.items():
        link.add_argument(f"--{key}", help=meaning)
    link.set_defaults(run=_link)


def _show(arguments: argparse.Namespace) -> int:
    from netns.lab import Lab
    from netns.topology.reader import Reader

    with Lab.attach(arguments.name) as lab:
        node = None if arguments.node is None else Reader().node(lab.plan, arguments.node, ())
        answer: Any
        if node is None:
            answer = [_node_row(lab, one) for one in lab.plan.nodes.values()]
        elif arguments.topic is None:
            answer = [_port_row(lab, port) for port in node.ports]
        else:
            answer = lab.show(node.name, arguments.topic, arguments.group)
    if arguments.json:
        print(json.dumps(answer, indent=2))
    elif node and arguments.topic:
        _print_topic(node, lab, arguments.topic, answer)
    else:
        _print_rows(answer)
    return 0


def _tree(arguments: argparse.Namespace) -> int:
    from netns.lab import Lab

    with Lab.attach(arguments.name) as lab:
        print(lab.tree(arguments.group, arguments.format), end="")
    return 0


def _link(arguments: argparse.Namespace) -> int:
    from netns.errors import LabError
    from netns.lab import Lab
    from netns.topology.reader import Reader
    from netns.topology.steps import find_ports

    given = {key: getattr(arguments, key) for key in (*_IMPAIRMENTS, "state")}
    changes = {
        key: value.split(",") if "," in value else value
        for key, value in given.items()
        if value is not None
    }
    if changes and not arguments.link:
        raise LabError("name the link to change, as in: pimlab link NAME r1 r2 --delay 10ms")
    with Lab.attach(arguments.name) as lab:
        if arguments.link:
            ports = find_ports(Reader(), lab.plan, arguments.link, ("link",))
        else:
            ports = [port for link in lab.plan.links for port in link.ports]
        if changes:
            lab.link(*arguments.link, **changes)
    _print_rows([_port_row(lab, port) for port in ports])
    return 0


def _node_row(lab: Lab, node: Node) -> Row:
    return {
        "node": node.name,
        "kind": node.kind,
        "state": "stopped" if node.is_router and not lab.backend.is_running(node) else "up",
        "address": lab.address(node.name),
        **({"ipv6_address": lab.address(node.name, ipv6=True)} if lab.plan.ipv6 else {}),
        "leads_to": [port.leads_to for port in node.ports],
    }


def _port_row(lab: Lab, port: Port) -> Row:
    from pimd.config.units import format_duration, format_fraction, format_rate
    from pimd.wire.address import IPV6, format_address

    impairment = port.impairment
    subnet = port.link.subnet_in(IPV6)
    ipv6 = {
        "ipv6_address": f"{format_address(port.address_in(IPV6))}/{subnet.length}",
        "link_local": format_address(port.neighbor_address(IPV6)),
    }
    return {
        "from": port.node.name,
        "to": port.leads_to,
        "link": port.link.name,
        "interface": port.name,
        "address": f"{format_address(port.address)}/{port.link.subnet.length}",
        **(ipv6 if lab.plan.ipv6 else {}),
        "state": "up" if port.running else "down",
        "delay": format_duration(impairment.delay) if impairment.delay else None,
        "jitter": format_duration(impairment.jitter) if impairment.jitter else None,
        "rate": format_rate(impairment.rate) if impairment.rate else None,
        "loss": format_fraction(impairment.loss) if impairment.loss else None,
        "mtu": impairment.mtu,
        "cost": impairment.cost,
    }


def _print_rows(rows: list[Row]) -> None:
    from netns.report.text import table

    def cell(value: object) -> object:
        return (", ".join(value) or "-") if isinstance(value, list) else value or "-"

    if rows:
        heading = [key.replace("_", " ") for key in rows[0]]
        print(table(heading, [[cell(value) for value in row.values()] for row in rows]))


def _print_topic(router: Node, lab: Lab, topic: str, answer: Any) -> None:
    """Print a topic as `pimd show` does, with node names added to addresses and interfaces."""
    from pimd.cli.tables import render
    from pimd.wire.address import parse_address

    def with_node_name(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [with_node_name(key, item) for item in value]
        if not isinstance(value, str):
            return value
        if key in _INTERFACE_FIELDS and (port := router.port(value)):
            return f"{value}({port.leads_to})"
        try:
            node = lab.plan.node_at(parse_address(value))
        except ValueError:
            return value
        return f"{value}({node.name})" if node else value

    def rows(plain: Iterable[Row]) -> list[Row]:
        return [{key: with_node_name(key, value) for key, value in row.items()} for row in plain]

    print(render(topic, rows(answer) if isinstance(answer, list) else answer))
