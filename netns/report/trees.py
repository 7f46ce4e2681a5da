"""Draws a group's trees as text, DOT or SVG.

All three formats draw the same outlines. Node names appear only in labels. Identifiers are built
from numbers, so any name is safe.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from html import escape

from netns.results.trees import NetworkState, Tree
from netns.topology.plan import Link, Node
from pimd.wire.address import Address, format_address

_COLOURS = ("#b45309", "#1d4ed8", "#047857", "#be185d", "#6d28d9")
_LETTER, _ROW, _BOX, _GAP = 8, 64, 26, 20  # pixels


@dataclass(slots=True)
class _Item:
    label: str
    shape: str  # router, host or lan
    registers: bool = False  # whether it gets packets from its parent in Registers
    children: list["_Item"] = field(default_factory=list)

    def walk(self) -> list[tuple["_Item", "_Item | None", int]]:
        """Return each item with its parent and depth, depth first. It avoids deep recursion."""
        order: list[tuple[_Item, _Item | None, int]] = []
        stack: list[tuple[_Item, _Item | None, int]] = [(self, None, 0)]
        while stack:
            item, _, depth = entry = stack.pop()
            order.append(entry)
            stack += [(child, item, depth + 1) for child in reversed(item.children)]
        return order


_Outlines = list[tuple[str, _Item]]  # each with its title


def draw(network: NetworkState, group: Address, format: str) -> str:
    """Draw the group's shared tree and source trees. `format` is one of FORMATS."""
    rp = network.rp(group)
    trees = [network.shared_tree(group)]
    trees += [network.source_tree(source, group) for source in network.sources(group)]
    outlines = [_outline(network, tree, rp) for tree in trees if tree.routers]
    title = format_address(group)
    return _FORMATS[format](title if outlines else f"no router has a tree for {title}", outlines)


def _outline(network: NetworkState, tree: Tree, rp: Address | None) -> tuple[str, _Item]:
    plan = network.plan
    rp_node = plan.node_at(rp) if rp else None
    items: dict[Node | Link, _Item] = {
        router: _Item(
            router.name + (" (RP)" if router is rp_node else ""),
            "router",
            registers=branch.parent is not None and branch.link is None,
        )
        for router, branch in tree.routers.items()
    }
    if tree.source is None:
        sender, root, title = None, next(iter(items.values())), "shared tree"
    else:
        sender, address = plan.node_at(tree.source), format_address(tree.source)
        root = _Item(sender.name if sender else address, "host")
        title = f"source {root.label} ({address})" if sender else f"source {address}"
    for link, feeder in tree.links.items():
        above = items[link] = items[feeder] if feeder else root
        if link.is_lan:
            items[link] = _Item(link.name, "lan")
            above.children.append(items[link])
        hosts = [p.node for p in link.ports if not p.node.is_router and p.node is not sender]
        if hosts and (not link.is_lan or network.has_members(link, tree.group)):
            # Routers track a LAN's membership, not each host's.
            label = " or ".join(host.name for host in hosts)
            items[link].children.append(_Item(label, "host"))
    for router, branch in tree.routers.items():
        if upstream := branch.link or branch.parent:
            items[upstream].children.append(items[router])
    return title, root


def _text(title: str, outlines: _Outlines) -> str:
    lines = [title]
    for heading, root in outlines:
        lines += ["", heading]
        stems: list[str] = []
        for item, parent, depth in root.walk():
            last = parent is None or parent.children[-1] is item
            fork = "" if parent is None else "└─ " if last else "├─ "
            label = f"[{item.label}]" if item.shape == "lan" else item.label
            note = ", in Registers" if item.registers else ""
            lines.append(f"  {''.join(stems[:depth])}{fork}{label}{note}")
            stems[depth:] = ["" if parent is None else "   " if last else "│  "]
    return "\n".join(lines) + "\n"


def _dot(title: str, outlines: _Outlines) -> str:
    def quoted(text: str) -> str:
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'

    shapes = {"router": "ellipse", "host": "box", "lan": "hexagon"}
    lines = ["digraph tree {", f"  label={quoted(title)}; labelloc=t;"]
    for number, (heading, root) in enumerate(outlines):
        lines.append(f"  subgraph cluster_{number} {{")
        lines.append(f'    label={quoted(heading)}; edge [color="{_colour(number)}"];')
        names: dict[int, str] = {}
        for item, parent, _ in root.walk():
            name = names[id(item)] = f"t{number}_{len(names)}"
            lines.append(f"    {name} [label={quoted(item.label)}, shape={shapes[item.shape]}];")
            if parent:
                style = ' [style=dashed, label="Registers"]' if item.registers else ""
                lines.append(f"    {names[id(parent)]} -> {name}{style};")
        lines.append("  }")
    return "\n".join([*lines, "}", ""])


def _svg(title: str, outlines: _Outlines) -> str:
    """Draw the trees side by side. Each item is centred above the width of its subtree."""
    edges: list[str] = []
    shapes = [f'<text x="{_GAP}" y="26" font-weight="bold">{escape(title)}</text>']
    left, bottom = float(_GAP), 2 * _GAP
    for number, (heading, root) in enumerate(outlines):
        order, colour = root.walk(), _colour(number)
        room: dict[int, int] = {}
        for item, _, _ in reversed(order):
            below = sum(room[id(child)] for child in item.children)
            room[id(item)] = max(_width(item.label) + _GAP, below)
        total = max(room[id(root)], _width(heading) + _GAP)
        shapes.append(_label(left + total / 2, 56, heading, colour))
        free: dict[int, float] = {}  # where an item's next child goes
        centres: dict[int, float] = {}
        for item, parent, depth in order:
            x, y = left + total / 2, 92 + depth * _ROW
            if parent:
                x = free[id(parent)] + room[id(item)] / 2
                free[id(parent)] += room[id(item)]
                dash = ' stroke-dasharray="5 4"' if item.registers else ""
                edges.append(
                    f'<path d="M{centres[id(parent)]:.0f} {y - _ROW + _BOX // 2}'
                    f'L{x:.0f} {y - _BOX // 2}" stroke="{colour}" stroke-width="2"{dash}/>'
                )
            centres[id(item)] = x
            free[id(item)] = x - sum(room[id(child)] for child in item.children) / 2
            shapes += [_box(x, y, item), _label(x, y, item.label, "#111827")]
            bottom = max(bottom, y + _BOX)
        left += total + _GAP
    width = round(max(left, _width(title) + 2 * _GAP))
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{bottom}"'
            f' viewBox="0 0 {width} {bottom}" font-family="monospace" font-size="13">',
            '<rect width="100%" height="100%" fill="white"/>',
            *edges,
            *shapes,
            "</svg>\n",
        ]
    )


def _box(x: float, y: int, item: _Item) -> str:
    fill, radius = {"router": ("#e0e7ff", 13), "host": ("#fff", 0), "lan": ("#e5e7eb", 4)}[
        item.shape
    ]
    width = _width(item.label)
    return (
        f'<rect x="{x - width / 2:.0f}" y="{y - _BOX // 2}" width="{width}" height="{_BOX}"'
        f' rx="{radius}" fill="{fill}" stroke="#374151"/>'
    )


def _label(x: float, y: int, text: str, colour: str) -> str:
    return (
        f'<text x="{x:.0f}" y="{y + 4}" text-anchor="middle" fill="{colour}">{escape(text)}</text>'
    )


def _width(text: str) -> int:
    return _LETTER * len(text) + 20


def _colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


_FORMATS: dict[str, Callable[[str, _Outlines], str]] = {"text": _text, "dot": _dot, "svg": _svg}
FORMATS = tuple(_FORMATS)
