"""Draws a group's trees as text, DOT or SVG.

Each tree is first converted to nested `_Item` objects, which all three formats draw. Node names
appear only in labels. DOT's node IDs are numbered, so special characters in a name cannot break the
output.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from html import escape

from netns.results.trees import NetworkState, Tree
from netns.topology.plan import Link, Node
from pimd.wire.address import Address, format_address

_COLOURS = ("#b45309", "#1d4ed8", "#047857", "#be185d", "#6d28d9")
_CHAR_WIDTH, _ROW_HEIGHT, _BOX_HEIGHT, _GAP = 8, 64, 26, 20  # pixels
_TITLE_Y, _HEADING_Y, _ROOT_Y = 26, 56, 92  # pixels from the top of the drawing
_LABEL_PADDING = 20  # pixels, for both sides of a label together
_BASELINE_OFFSET = 4  # pixels from the middle of a label down to its baseline
# The fill colour and the corner radius of each shape.
_BOX_STYLES = {"router": ("#e0e7ff", 13), "host": ("#fff", 0), "lan": ("#e5e7eb", 4)}


@dataclass(slots=True)
class _Item:
    """A router, host or LAN in a drawing, with the items that are downstream of it."""

    label: str
    shape: str  # router, host or lan
    by_registers: bool = False  # whether it gets packets from its parent in Registers
    children: list["_Item"] = field(default_factory=list)

    def walk(self) -> list[tuple["_Item", "_Item | None", int]]:
        """Return each item with its parent and its depth, in depth-first order."""
        # A tree can be deeper than Python's recursion limit, so this uses its own stack.
        order: list[tuple[_Item, _Item | None, int]] = []
        stack: list[tuple[_Item, _Item | None, int]] = [(self, None, 0)]
        while stack:
            item, _, depth = entry = stack.pop()
            order.append(entry)
            stack += [(child, item, depth + 1) for child in reversed(item.children)]
        return order


_ItemTrees = list[tuple[str, _Item]]  # the heading and the root item of each tree


def draw(network: NetworkState, group: Address, format: str) -> str:
    """Draw the group's shared tree and source trees. `format` is one of FORMATS."""
    rp = network.rp(group)
    trees = network.shared_trees(group)
    trees += [network.source_tree(source, group) for source in network.sources(group)]
    item_trees = [_item_tree(network, tree, rp) for tree in trees if tree.routers]
    title = format_address(group)
    return _FORMATS[format](
        title if item_trees else f"no router has a tree for {title}", item_trees
    )


def _item_tree(network: NetworkState, tree: Tree, rp: Address | None) -> tuple[str, _Item]:
    """Convert a tree to nested items. Return its heading and its root item."""
    plan = network.plan
    rp_nodes = plan.nodes_at(rp) if rp else []
    items: dict[Node | Link, _Item] = {
        router: _Item(
            router.name + (" (RP)" if router in rp_nodes else ""),
            "router",
            by_registers=branch.parent is not None and branch.link is None,
        )
        for router, branch in tree.routers.items()
    }
    if tree.source is None:
        source_host, root, title = None, next(iter(items.values())), "shared tree"
    else:
        source_host, address = plan.node_at(tree.source), format_address(tree.source)
        root = _Item(source_host.name if source_host else address, "host")
        title = f"source {root.label} ({address})" if source_host else f"source {address}"
    for link, forwarding_router in tree.links.items():
        parent_item = items[link] = items[forwarding_router] if forwarding_router else root
        if link.is_lan:
            items[link] = _Item(link.name, "lan")
            parent_item.children.append(items[link])
        hosts = [p.node for p in link.ports if not p.node.is_router and p.node is not source_host]
        if hosts and (not link.is_lan or network.has_members(link, tree.group)):
            # Routers know only that a LAN has a member, and not which host it is.
            label = " or ".join(host.name for host in hosts)
            items[link].children.append(_Item(label, "host"))
    for router, branch in tree.routers.items():
        if upstream := branch.link or branch.parent:
            items[upstream].children.append(items[router])
    return title, root


def _text(title: str, item_trees: _ItemTrees) -> str:
    lines = [title]
    for heading, root in item_trees:
        lines += ["", heading]
        indents: list[str] = []  # what each ancestor of the current item adds to the indentation
        for item, parent, depth in root.walk():
            last = parent is None or parent.children[-1] is item
            connector = "" if parent is None else "└─ " if last else "├─ "
            label = f"[{item.label}]" if item.shape == "lan" else item.label
            note = ", in Registers" if item.by_registers else ""
            lines.append(f"  {''.join(indents[:depth])}{connector}{label}{note}")
            indents[depth:] = ["" if parent is None else "   " if last else "│  "]
    return "\n".join(lines) + "\n"


def _dot(title: str, item_trees: _ItemTrees) -> str:
    def quoted(text: str) -> str:
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'

    shapes = {"router": "ellipse", "host": "box", "lan": "hexagon"}
    lines = ["digraph tree {", f"  label={quoted(title)}; labelloc=t;"]
    for number, (heading, root) in enumerate(item_trees):
        lines.append(f"  subgraph cluster_{number} {{")
        lines.append(f'    label={quoted(heading)}; edge [color="{_colour(number)}"];')
        names: dict[int, str] = {}
        for item, parent, _ in root.walk():
            name = names[id(item)] = f"t{number}_{len(names)}"
            lines.append(f"    {name} [label={quoted(item.label)}, shape={shapes[item.shape]}];")
            if parent:
                style = ' [style=dashed, label="Registers"]' if item.by_registers else ""
                lines.append(f"    {names[id(parent)]} -> {name}{style};")
        lines.append("  }")
    return "\n".join([*lines, "}", ""])


def _svg(title: str, item_trees: _ItemTrees) -> str:
    """Draw the trees side by side. Each item is centred above the width of its subtree."""
    edges: list[str] = []
    shapes = [f'<text x="{_GAP}" y="{_TITLE_Y}" font-weight="bold">{escape(title)}</text>']
    left, bottom = float(_GAP), 2 * _GAP
    for number, (heading, root) in enumerate(item_trees):
        order, colour = root.walk(), _colour(number)
        subtree_width: dict[int, int] = {}  # pixels, by id(item)
        for item, _, _ in reversed(order):
            below = sum(subtree_width[id(child)] for child in item.children)
            subtree_width[id(item)] = max(_width(item.label) + _GAP, below)
        tree_width = max(subtree_width[id(root)], _width(heading) + _GAP)
        shapes.append(_svg_label(left + tree_width / 2, _HEADING_Y, heading, colour))
        next_child_x: dict[int, float] = {}  # where an item's next child goes
        centres: dict[int, float] = {}
        for item, parent, depth in order:
            x, y = left + tree_width / 2, _ROOT_Y + depth * _ROW_HEIGHT
            if parent:
                x = next_child_x[id(parent)] + subtree_width[id(item)] / 2
                next_child_x[id(parent)] += subtree_width[id(item)]
                dash = ' stroke-dasharray="5 4"' if item.by_registers else ""
                edges.append(
                    f'<path d="M{centres[id(parent)]:.0f} {y - _ROW_HEIGHT + _BOX_HEIGHT // 2}'
                    f'L{x:.0f} {y - _BOX_HEIGHT // 2}" stroke="{colour}" stroke-width="2"{dash}/>'
                )
            centres[id(item)] = x
            next_child_x[id(item)] = (
                x - sum(subtree_width[id(child)] for child in item.children) / 2
            )
            shapes += [_svg_box(x, y, item), _svg_label(x, y, item.label, "#111827")]
            bottom = max(bottom, y + _BOX_HEIGHT)
        left += tree_width + _GAP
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


def _svg_box(x: float, y: int, item: _Item) -> str:
    fill, radius = _BOX_STYLES[item.shape]
    width = _width(item.label)
    return (
        f'<rect x="{x - width / 2:.0f}" y="{y - _BOX_HEIGHT // 2}" width="{width}"'
        f' height="{_BOX_HEIGHT}" rx="{radius}" fill="{fill}" stroke="#374151"/>'
    )


def _svg_label(x: float, y: int, text: str, colour: str) -> str:
    position = f'x="{x:.0f}" y="{y + _BASELINE_OFFSET}"'
    return f'<text {position} text-anchor="middle" fill="{colour}">{escape(text)}</text>'


def _width(text: str) -> int:
    return _CHAR_WIDTH * len(text) + _LABEL_PADDING


def _colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


_FORMATS: dict[str, Callable[[str, _ItemTrees], str]] = {"text": _text, "dot": _dot, "svg": _svg}
FORMATS = tuple(_FORMATS)
