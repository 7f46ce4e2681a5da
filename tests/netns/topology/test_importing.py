import codecs
from pathlib import Path

import networkx as nx
import pytest

from netns import LabError
from netns.topology.file import load
from netns.topology.importing import import_file
from netns.topology.router_graph import to_yaml

ZOO = Path(__file__).parents[4] / "shared" / "topologies"
ZOO_FILES = sorted(ZOO.glob("*.g*ml"))
needs_zoo = pytest.mark.skipif(not ZOO_FILES, reason="needs ../shared/topologies")

LONDON = {"label": "London", "Latitude": 51.5074, "Longitude": -0.1278}
PARIS = {"label": "Paris", "Latitude": 48.8566, "Longitude": 2.3522}  # 343.6 km from London
ZURICH = {"label": "Zürich", "Latitude": 47.3769, "Longitude": 8.5417}


def written(form, nodes, edges, kind=nx.MultiGraph):
    """A file's text as networkx writes it. GML's labels are its names, so they are put in after."""
    graph = kind()
    for number, node in enumerate(nodes):
        graph.add_node(number, **{"tag" if key == "label" else key: v for key, v in node.items()})
    graph.add_edges_from(edges)
    if form == "graphml":
        return "\n".join(nx.generate_graphml(graph)).replace('"tag"', '"label"')
    lines = (line for line in nx.generate_gml(graph) if not line.strip().startswith("label"))
    return "\n".join(lines).replace("    tag ", "    label ").replace("  multigraph 1\n", "")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "net.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return import_file(path, **options)

    return read


@pytest.fixture(params=["graphml", "gml"])
def form(request):
    return request.param


@pytest.fixture
def imported(read, form):
    return lambda nodes, edges, **options: read(written(form, nodes, edges), **options)


def noted(topology, *words):
    return any(all(word in note for word in words) for note in topology.notes)


def test_delay_comes_from_coordinates_and_a_clean_file_needs_no_note(imported):
    topology = imported([LONDON, PARIS], [(0, 1, {"LinkSpeedRaw": 1e10})])
    (edge,) = topology.edges
    assert edge == ("London", "Paris", pytest.approx(343.6e3 / 2e8, rel=1e-3), 1e10)
    assert topology.notes == []


@pytest.mark.parametrize(
    ("attributes", "rate"),
    [
        ({"LinkSpeed": "2.5", "LinkSpeedUnits": "G"}, 2.5e9),
        ({"LinkLabel": "155 Mbps leased"}, 155e6),
        ({"LinkLabel": "2x10GE"}, 20e9),
        ({"LinkLabel": "OC-192c"}, 9953.28e6),
        ({"LinkType": "STM-4"}, 622.08e6),
        ({"LinkLabel": "34-69Mbps"}, 34e6),
        ({"LinkLabel": "2,5 Gbps"}, None),
        ({"LinkLabel": "Lit Fibre"}, None),
    ],
)
def test_rate_comes_from_the_speed_or_the_label(imported, attributes, rate):
    topology = imported([LONDON, PARIS], [(0, 1, attributes)])
    assert topology.edges[0].rate == (rate and pytest.approx(rate))
    assert noted(topology, "no speed") == (rate is None)
    assert noted(topology, "range") == (rate == 34e6)


def test_equal_and_missing_labels_become_distinct_names(imported):
    nodes = [{"label": "A"}, {"label": "A"}, {"label": "A-2"}, {}]
    topology = imported(nodes, [(0, 1), (1, 2), (2, 3)])
    assert topology.routers == ["A", "A-3", "A-2", "3"]
    assert noted(topology, "equal labels", "A-3")
    assert noted(topology, "no label", "3")


def test_parallel_edges_stay_and_self_loops_go(imported):
    topology = imported([LONDON, PARIS], [(0, 1), (1, 0), (1, 1)])
    assert len(load(to_yaml(topology.network())).plan.links) == 2
    assert noted(topology, "parallel", "London - Paris")
    assert noted(topology, "self-loops", "Paris")


def test_opposite_directed_edges_are_one_link(read, form):
    topology = read(written(form, [LONDON, PARIS, ZURICH], [(0, 1), (1, 0), (1, 2)], nx.DiGraph))
    assert [edge[:2] for edge in topology.edges] == [("London", "Paris"), ("Paris", "Zürich")]
    assert noted(topology, "directed")


def test_a_link_of_unknown_length_gets_the_median_delay_or_the_one_given(imported):
    graph = [LONDON, PARIS, {"label": "X"}], [(0, 1), (1, 2)]
    topology = imported(*graph)
    assert topology.edges[1].delay == topology.edges[0].delay
    assert noted(topology, "no coordinates", "1.718 ms", "X")
    assert imported(*graph, delay=0.007).edges[1].delay == 0.007


def test_only_the_largest_part_is_kept_unless_all_are_asked_for(imported):
    graph = [ZURICH, LONDON, PARIS], [(1, 2)]
    largest, whole = imported(*graph), imported(*graph, all_parts=True)
    assert (largest.routers, whole.routers) == (["London", "Paris"], ["Zürich", "London", "Paris"])
    assert noted(largest, "left out", "Zürich")
    assert noted(whole, "and kept", "Zürich")


def test_any_label_is_only_ever_a_name(imported, sim):
    labels = ["NO", "null", "1", "src", "a: b, [c] #d", "*x", "$(id)", "../..", 300 * "w", "<<"]
    labels += ["two\nrouters: []", "\u202eright", "AT&T"]
    topology = imported([{"label": label} for label in labels], nx.path_graph(len(labels)).edges)
    assert topology.routers[-5:] == [80 * "w", "<<", "two routers: []", "right", "AT&T"]
    net = sim(to_yaml(topology.lab(receivers=1), topology.notes))
    assert [router.name for router in net.plan.routers] == topology.routers
    assert net.play().flows[0].received


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: ("\n\n" + text).replace("\n", "\r\n").encode(),
        lambda text: text.replace('encoding="utf-8"', 'encoding="ISO-8859-1"').encode("latin-1"),
    ],
    ids=["bom", "utf-16", "crlf", "latin-1"],
)
def test_files_as_editors_save_them(read, form, encode):
    text = written(form, [PARIS, ZURICH], [(0, 1)]).replace("&#252;", "ü")
    if form == "graphml":
        text = '<?xml version="1.0" encoding="utf-8"?>\n' + text
    assert read(encode(text)).network() == read(text).network()
    assert read(text).routers == ["Paris", "Zürich"]


def test_graphml_defaults_and_the_labels_of_yed(read):
    topology = read("""<graphml xmlns:y="http://www.yworks.com/xml/graphml">
        <key id="s" for="edge" attr.name="LinkLabel"><default>1 Gbps</default></key>
        <graph><edge source="n0" target="n1"/><node id="n1"/>
        <node id="n0"><data key="g"><y:ShapeNode><y:NodeLabel>core<y:LabelModel/></y:NodeLabel>
        </y:ShapeNode></data></node></graph></graphml>""")
    assert topology.edges == [("core", "n1", 0.001, 1e9)]


def graphml(body):
    return f"<graphml>\n<graph>\n{body}\n</graph></graphml>"


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "is empty"),
        ("Creator 1", ":1: no graph here"),
        ("a,b\n1,2\n", ':1: not valid GML: "a,b"'),
        (b"\x1f\x8b\x08\x00\x00\x00", "compressed"),
        ("<html><body/></html>", ':1: this XML is "html", not GraphML'),
        ("<graphml><graph>\n<node id='a'>", ":2: not valid XML: .*the file may be truncated"),
        (graphml(""), "the graph has no nodes"),
        (graphml("<node/>"), ":3: this node has no id"),
        (graphml("<node id='a'/>\n<node id='a'/>"), ':4: the node on line 3 has id "a" too'),
        (graphml("<node id='a'/>\n<edge source='a' target='b'/>"), ':4: .* "b", is no node\'s id'),
        (graphml("<node id='a'><graph/></node>"), ":3: a graph inside a node"),
        (graphml("<hyperedge/>"), ":3: a hyperedge"),
        (graphml("</graph><graph>"), ":3: a second graph"),
        (graphml("<a>" * 100_000), ":3: nested more than"),
        ('<!DOCTYPE g [<!ENTITY a "aaa"><!ENTITY b "&a;&a;">]><graphml/>', "declares the entity"),
        (
            '<!DOCTYPE g [<!ENTITY x SYSTEM "net.txt">]><graphml>&x;</graphml>',
            "declares the entity",
        ),
        (b'<?xml version="1.0" encoding="rot13"?><graphml>\xfc</graphml>', "rot13"),
        (b"<graphml>\n\xfc</graphml>", ":2: .*UTF-8"),
        ("graph [\nnode [ id 0 ]", ':1: the \\[ after "graph" is never closed'),
        ('graph [\nnode [ label "a ]\n]', ":2: .*quotation mark is never closed"),
        ("graph [\nnode [ id ] ]", ':2: .*"id" has no value'),
        ("graph [ node [ id 0 ]\nedge [ source 0 ] ]", ":2: this edge has no target"),
        ("a [ " * 100_000, ":1: nested more than"),
        ("graph [" + "node [ ] " * 200_001 + "]", "more than 200,000 nodes and edges"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_bad_file_is_refused_with_its_line(read, content, complaint):
    with pytest.raises(LabError, match=rf"net\.txt.*{complaint}"):
        read(content)


@pytest.mark.parametrize(
    ("latitude", "complaint"),
    [("48,85", "write a decimal point"), (148.0, "not between -90 and 90"), ("inf", "not between")],
)
def test_a_wrong_coordinate_is_refused_and_not_guessed_at(imported, latitude, complaint):
    with pytest.raises(LabError, match=rf"net\.txt:\d+: latitude .*{complaint}"):
        imported([LONDON, PARIS | {"Latitude": latitude}], [(0, 1)])


@needs_zoo
@pytest.mark.parametrize("path", ZOO_FILES, ids=lambda path: path.name)
def test_every_zoo_file_is_what_networkx_reads_and_delivers_a_stream(path, sim):
    topology = import_file(path)
    theirs = nx.read_gml(path) if path.suffix == ".gml" else nx.read_graphml(path)
    theirs = theirs.subgraph(max(nx.connected_components(theirs), key=len))
    ours = nx.MultiGraph(edge[:2] for edge in topology.edges)
    assert sorted(d for _, d in ours.degree) == sorted(d for _, d in theirs.degree)

    net = sim(to_yaml(topology.lab(receivers=3), topology.notes), record=False)
    flows = net.play().flows
    assert [flow.sent for flow in flows] == [500, 500, 500]
    for flow in flows:  # only the move to the shortest path, in the first moments, may cost any
        assert max(net.missing(flow.receiver), default=0) < 50
        assert net.flow(flow.receiver, since="1.5s").duplicates == 0


@needs_zoo
def test_the_two_forms_of_one_network_give_one_lab():
    assert import_file(ZOO / "Abilene.gml") == import_file(ZOO / "Abilene.graphml")
