"""What tools really export: each is read as the graph that was meant, or its doubt is named."""

import json
import uuid

import networkx as nx
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

LINKS = [
    ("ash", "fir", 5),
    ("ash", "oak", 1),
    ("elm", "ash", 3),
    ("fir", "oak", 2),
    ("oak", "ash", 1),
]
IDS = {"ash": 1, "fir": 2, "oak": 3, "elm": 4}
GEXF = (
    '<gexf><graph defaultedgetype="directed">'
    '<attributes class="edge">{}</attributes>{}</graph></gexf>'
)


def table(header, row):
    """In `row`, a and b are the ends by name, A and B by number, w is the weight and t a time."""
    rows = (
        row.format(a=a, b=b, A=IDS[a], B=IDS[b], w=w, i=at, j=at + 1, t=1_600_000_000 + at)
        for at, (a, b, w) in enumerate(LINKS)
    )
    return "\n".join([header, *rows]).lstrip("\n") + "\n"


def meant(row, weighted):
    name = (lambda page: str(IDS[page])) if "{a}" not in row else str
    return sorted((name(a), name(b), w)[: 2 + weighted] for a, b, w in LINKS)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("DEST_COUNTRY_NAME,ORIGIN_COUNTRY_NAME,count", "{b},{a},{w}"),
        ("hash,to_address,from_address,value,block_timestamp", "0x{t},{b},{a},{w},{t}"),
        (":START_ID(Tree),:END_ID(Leaf),:TYPE,weight:double", "{a},{b},NEAR,{w}"),
        ("Source,Target,Edge Weight", "{a},{b},{w}"),
        ("0,1,2", "{a},{b},{w}"),
        (",0,1,2", "{i},{A},{B},{w}"),
        ("from to weight", "{j} {a} {b} {w}"),
        ("", "{i},{a},{b},{w}"),
        ("", "{w} {a} {b}"),
        ("", "{a} {b} {{'Weight': {w}}}"),
        ("4 5", "{A} {B} {w}"),
        ("4 4 5", "{A} {B} {w}"),
        ("c roads\np sp 4 5\nc more", "a {A} {B} {w}"),
        ("%%MatrixMarket matrix coordinate unsigned-integer general\n4 4 5", "{A} {B} {w}"),
        ("*Partition p\n*Vertices 1\n1\n*Network n\n*Vertices 4\n*Arcs", "1: {A} {B} {w}"),
        ("", '{{"dst_id": "{b}", "src_id": "{a}", "properties": {{"count": {w}}}}}'),
        ("", '["{a}", "{b}", {w}]'),
    ],
)
def test_exports_with_weights(read, header, row):
    assert read(table(header, row)).links == meant(row, True)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("cited_paper_id,citing_paper_id", "{b},{a}"),
        ("paper,cited_by", "{b},{a}"),
        ("dstip,dstport,srcip,srcport", "{b},80,{a},5{i}"),
        ("start_time,end_time,end_station_name,start_station_name", "{t},{t},{b},{a}"),
        ("caller,callee,start,end", "{a},{b},{t},{t}"),
        ("u,v,start,end", "{A},{B},{i},{j}"),
        ("node1,node2,source", "{a},{b},survey"),
        ("home,away,goals1,goals2", "{a},{b},{w},{i}"),
        ("Target\tTF", "{b}\t{a}"),
        ("#node1\tnode2\tnode1_id\tnode2_id", "{a}\t{b}\t9.{a}\t9.{b}"),
        ("id,u,v", "{j},{A},{B}"),
        ("edge_id,giver,taker", "{j},{A},{B}"),
        ("year,reporter,partner", "2001,{A},{B}"),
        ('"V1" "V2"', '"{j}" {A} {B}'),
        ("_id,name,_start,_end\n1,ash,,\n2,fir,,", ",,{A},{B}"),
        ("4 5", "{A} {B}"),
        ("4\n5", "{A} {B}"),
        ("", "{a} likes {b}"),
        ("", "{A} -> {B}"),
    ],
)
def test_exports_without_weights(read, header, row):
    assert read(table(header, row)).links == meant(row, False)


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("", "{t} {A} {B}", "column 1 holds times; give --source 2 --target 3 or --source 1"),
        ("", "{i} {A} {B}", "column 1 counts the rows; give --source 2 --target 3"),
        ("", "{A} pp {B}", "--source 1 --target 3"),
        ("", "{b} <- {a}", "--source 3 --target 1"),
        ("", "{t} {A} {B}", "The columns are 1 ('1600000000', '1600000001', '1600000002'), 2 ("),
        ("from_city,to_city,from_team,to_team", "{a},{b},{A},x", "--source 'from_team'"),
        ("user,item,source_type,target_type", "{a},x{b},user,item", "--source 'user'"),
        ("Id,Label", "{j},{a}", "holds no links"),
        ("page,rank", "p{j},0.{w}", "holds no links"),
        ("7", "{A} {B}", "Nor does it count the 4 pages and 5 links"),
        ("nodedef>name VARCHAR", "{a}", "GDF"),
    ],
)
def test_questions(refusal, header, row, words):
    assert words in refusal(table(header, row))


@pytest.mark.parametrize(
    ("column", "cell"),
    [("directed", "false"), ("is_undirected", "1"), ("Type", "Non orienté"), ("direction", "both")],
)
def test_ways_to_say_undirected(read, column, cell):
    assert read(f"source,target,{column}\na,b,{cell}\n").links == [("a", "b"), ("b", "a")]
    assert read(json.dumps([{"from": "a", "to": "b", column: cell}])).links == [
        ("a", "b"),
        ("b", "a"),
    ]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("source,target,direction\na,b,in\n", "holds 'in', which is no known direction"),
        ("source,target,weight,km,fee\na,b,1,2,3\n", "columns 'km', 'fee' are not used"),
        (
            "graph [ edge [ source 1 target 2 value 5 ] edge [ source 1 target 3 weight 2 ] ]",
            "'value'",
        ),
        ("a b {'km': 2}\n", "--weight 'km'"),
        ("id,u,v\n1,1,2\n2,2,1\nTotal,3,3\n", "if it holds sums"),
        ('[{"from": "a", "to": "b"}, {"from": "B", "to": "a"}]', "'b' and 'B' are two pages"),
        ("5 4\n4 3\n3 2\n2 1\n1 5\n", "may count the pages and the links"),
        ("0,1\n5,6\n6,7\n", "If it is a header"),
        ("a b 2\nb c\nc a 3\nb a\n", "no weight, and weigh 1"),
        (GEXF.format("", '<edge source="a" target="b" start="3"/>'), "changes over time"),
    ],
)
def test_what_is_left_out_is_noted(read, content, words):
    assert words in read(content).notes


def test_an_attribute_in_an_edge_list_may_be_named(read):
    assert read("a b {'weight': 1, 'km': 2}\n", weight="km").links == [("a", "b", 2)]


def test_gexf_defaults_and_values_over_time(read):
    declared = '<attribute id="weight" title="Count"><default>9</default></attribute>'
    values = (
        '<attvalue for="weight" value="2" start="1"/><attvalue for="weight" value="3" start="2"/>'
    )
    edges = f'<edge source="a" target="b"/><edge source="a" target="c" weight="1">{values}</edge>'
    found = read(GEXF.format(declared, edges))
    assert found.links == [("a", "b", 9), ("a", "c", 5)]
    assert "over time are added up" in found.notes


def test_konect_removals_and_pages_without_links(read):
    found = read("% sym dynamic\n% 4 5 5\n1 2 +1 7\n1 3 +1 8\n2 1 -1 9\n1 4 +1 9\n")
    assert found.pages == list("12345")
    assert found.links == [("1", "3"), ("1", "4"), ("3", "1"), ("4", "1")]
    assert read("% bip unweighted\n% 1 2 2\n1 2\n").pages == ["L1", "L2", "R1", "R2"]


@pytest.mark.parametrize(
    "content",
    [
        "% roads\n4 2 1\n2 5\n1 5 3 7\n% more\n2 7\n\n",
        "4 2 011 2\n9 9 2 5\n9 9 1 5 3 7\n9 9 2 7\n9 9\n",
        "p edge 4 2\nn 1 9\ne 1 2 5\ne\t2 3 7\n",
    ],
)
def test_metis_and_undirected_dimacs(read, content):
    found = read(content)
    assert found.pages == list("1234")
    assert found.links == [("1", "2", 5), ("2", "1", 5), ("2", "3", 7), ("3", "2", 7)]


@pytest.mark.parametrize(
    ("content", "format", "words"),
    [
        ("3 3\n2\n1 3\n2\n", "metis", "line 1: the header counts 6"),
        ("3 1\n2\n3\n\n", "metis", "only one of their ends"),
        ("2 1\n2\n1\n1\n", "metis", "line 4"),
        ("p sp 2 2\na 1 2 1\n", None, "line 1: the header counts 2 links"),
        ("p sp 2 2\na 1 2 1\nx 2 1 1\n", None, "line 3: 'x 2 1 1' is no link"),
        ("p sp 2 1\nc\na 1 3 1\n", None, "line 3: '3' is not a page"),
        ("p min 2 1\na 1 2 0 4 1\n", None, "--unweighted"),
        (",a,b\na,0,1\nb,-1,0\n", None, "line 3: the weight is negative"),
        (",a,b,c\na,0,1,0\nb,n/a,0,0\nc,1,0,0\n", None, "line 3: the weight 'n/a' is not"),
        ("0 1 1\n1 0 1\n", "matrix", "2 by 3"),
        ("a pp\n", "sif", "line 1"),
    ],
)
def test_broken_files_are_named(refusal, content, format, words):
    assert words in refusal(content, format=format)


def test_large_files_of_numbered_pages_cross_blocks(read, small_blocks):
    graph = nx.convert_node_labels_to_integers(nx.gnm_random_graph(3000, 6000, seed=1), 1)
    content = "3000 6000\n" + "".join(" ".join(map(str, graph[page])) + "\n" for page in graph)
    assert read(content).links == sorted((str(a), str(b)) for a, b in graph.to_directed().edges)


@pytest.mark.parametrize(
    "content",
    ["x;a;b;c\nb;;;2\na;;1,5;\nc;1;;\n", "a b c\na 0 1.5 0\nb 0 0 2\nc 1 0 0\n"],
)
def test_matrices_with_pages_on_both_axes(read, small_blocks, content):
    assert read(content).links == [("a", "b", 1.5), ("b", "c", 2), ("c", "a", 1)]


def test_a_matrix_larger_than_the_sample(read, tmp_path):
    graph = nx.gnm_random_graph(230, 900, seed=1, directed=True)
    nx.to_pandas_adjacency(graph).to_csv(tmp_path / "m")
    assert read(tmp_path / "m").links == sorted((str(a), str(b)) for a, b in graph.edges)


def frame(graph):
    return nx.to_pandas_edgelist(graph.to_directed())


@pytest.mark.parametrize(
    "dump",
    [
        nx.adjacency_data,
        nx.cytoscape_data,
        nx.to_dict_of_dicts,
        lambda graph: json.loads(frame(graph).to_json()),
        lambda graph: json.loads(frame(graph).to_json(orient="split")),
        lambda graph: {
            "options": {"type": "directed" if graph.is_directed() else "undirected"},
            "nodes": [{"key": page} for page in graph],
            "edges": [
                {"source": a, "target": b, "attributes": d} for a, b, d in graph.edges.data()
            ],
        },
    ],
)
@pytest.mark.parametrize("kind", [nx.DiGraph, nx.Graph])
def test_shapes_of_json(read, dump, kind):
    graph = kind((a, b, {"weight": w}) for a, b, w in [*LINKS, ("elm", "elm", 2)])
    found = read(json.dumps(dump(graph)))
    assert (found.links, found.notes) == (sorted(graph.to_directed().edges(data="weight")), "")


def test_json_that_names_its_pages_elsewhere(read):
    nodes = [{"data": {"id": "7", "name": "a"}}, {"data": {"id": "8", "name": "b"}}]
    link = {"data": {"source": "7", "target": "8"}}
    for root in (
        {"elements": {"nodes": nodes, "edges": [link]}},
        [*nodes, link],
        {"nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": 0, "target": 1}]},
        nx.tree_data(nx.DiGraph([("a", "b")]), "a"),
        {"a": ["b"], "b": []},
    ):
        assert read(json.dumps(root)).links == [("a", "b")]


def test_json_lines_take_the_flags_of_a_table(read):
    content = pd.DataFrame({"p": ["a", "b"], "q": ["x", "y"], "k": [1, 2]}).to_json(
        orient="records", lines=True
    )
    assert read(content, source="q", target="p", where={"k": 2}, weight="k").links == [
        ("y", "b", 2)
    ]


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16)])
def test_uuids_in_parquet(read, refusal, tmp_path, kind):
    ids = [uuid.UUID(int=7**power) for power in (3, 40, 44)]
    column = pa.array([id.bytes for id in ids] + [None], pa.binary(16)).cast(kind)
    pq.write_table(pa.table({"src": column[:2], "dst": column[1:3]}), tmp_path / "g")
    assert read(tmp_path / "g").links == [(str(ids[0]), str(ids[1])), (str(ids[1]), str(ids[2]))]
    pq.write_table(pa.table({"src": column[:2], "dst": column[2:]}), tmp_path / "g")
    assert "row 2: the link has no target" in refusal(tmp_path / "g")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("DOLocationID,PULocationID", "{b},{a}"),
        ("bodyId_post,bodyId_pre", "{B},{A}"),
        ("retweeted_user,retweeting_user", "{b},{a}"),
        ("post_id,tag_id", "{A},{B}"),
        ("home_code,work_code", "{a},{b}"),
        ("user,friend,valid_from,valid_to", "{A},{B},200{w},2030"),
        ("user,friend,target", "{A},{B},1"),
        ("source,target,weight_id", "{a},{b},{j}"),
        ("source,target,oneway", "{a},{b},false"),
        ("row,col", "{a},{b}"),
        ("id,boss", "{a},{b}"),
        ("Target,,Source,\nid,team,id,team", "{b},red,{a},red"),
        (" source | target\n--------+-------", " {a} | {b}"),
        ("# Columns: target, source\n# made by hand", "{b} {a}"),
        ("", '{{"accountTo": "{b}", "accountFrom": "{a}"}}'),
        ("", '{{"_inV": "{b}", "_outV": "{a}"}}'),
    ],
)
def test_names_that_only_tell_together(read, header, row):
    assert read(table(header, row)).links == meant(row, False)


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("", "({a}, {b}, {w})", "the marks in '(ash' and '5)'"),
        ("", "{a} -> {b};", "the marks in"),
        ("", "{B} < {A}", "--source 3 --target 1"),
        ("from,to,date", "{a},{b};{a},{t}", "lists of pages"),
        ("match_id,winner,loser", "7{j}0,{A},{B}", "--source 'winner' --target 'loser'"),
        ("id,lat,lon", "{j},4.{w},1.{w}", "holds no links"),
        ("node,community", "{j},{A}", "holds no links"),
        ("source,user,friend", "survey,{A},{B}", "--source 'user' --target 'friend'"),
        ("1 1 2 3 4", "", "a row of sources"),
        ("v 1 0\nv 2 0\nv 3 0\nv 4 0", "e {A} {B} 0", "nodes and then of edges"),
        ("1 1\n2 2\n3 3\n4 4\n# ", "{A} {B}", "TGF"),
    ],
)
def test_rows_that_are_no_plain_links(refusal, header, row, words):
    assert words in refusal(table(header, row) if row else header + "\n2 3 3 1 1\n")


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("id,parent", "{A},{B}", "--source 'id' --target 'parent' turns them round"),
        ("src_label,dst_label,src_id,dst_id", "x,y,{A},{B}", "--source 'src_id'"),
        ("source,target,similarity_index", "{a},{b},{w}", "--weight 'similarity_index'"),
        ("source,target,trips_to_work", "{a},{b},{w}", "--weight 'trips_to_work'"),
        ("source,target,birth_weight", "{a},{b},{w}", "is taken for weights"),
        ("source,target,mutual", "{a},{b},true", "which is not used"),
        ("source,target\nstring,string", "{a},{b}", "the columns' types"),
        ("# an undirected network", "{a} {b}", "A comment says undirected"),
        ("1,2", "{a},{b}", "If it is a header"),
        ("", "{A}.0 {B}.0", "such as '1.0' keep their point"),
        ("1 -1", "{A} {B}", "-1 is read as a page"),
        ("", "{a} {b}:{w}", "If it ends in a weight"),
    ],
)
def test_fair_doubts_are_noted(read, header, row, words):
    assert words in read(table(header, row)).notes


def test_any_column_may_say_undirected(read):
    assert read("source,target,Typ\na,b,Ungerichtet\n").links == [("a", "b"), ("b", "a")]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("match_id,winner,loser", "{key},{a},{b}"),
        ("", "{key} {a} {b}"),
        ("", "2021-03-14,{a},{b}"),
        ("", "{a} likes {b}"),
        ("", "{key} p{a} p{b}"),
    ],
)
def test_doubts_in_a_graph_whose_sample_shows_few_pages_twice(read, header, row):
    graph = nx.gnm_random_graph(20_000, 60_000, seed=1, directed=True)
    links = enumerate(list(graph.edges)[:300])
    rows = [row.format(key=50_000 + 3 * at, a=a, b=b) for at, (a, b) in links]
    try:
        said = read("\n".join([header, *rows])).notes
    except ValueError as error:
        said = str(error)
    right = "--source 1 --target 3" if "likes" in row else "--source 2 --target 3"
    assert ("--source 'winner' --target 'loser'" if header else right) in said


def test_counts_of_a_graph_with_gaps_in_its_ids(read):
    assert read("3 4\n1 2\n2 9\n9 1\n1 9\n").pages == ["1", "2", "9"]


@pytest.mark.parametrize(
    ("dump", "flags"),
    [
        (lambda matrix: matrix.to_csv(index=False), {}),
        (lambda matrix: matrix.to_csv(header=False), {"format": "matrix"}),
        (lambda matrix: matrix.add_prefix("V").to_csv(), {"format": "matrix"}),
        (lambda matrix: matrix.drop(columns=4).to_csv(index_label="source"), {}),
        (lambda matrix: matrix.to_json(orient="split"), {}),
    ],
)
def test_matrices_of_numbered_pages(read, dump, flags):
    graph = nx.DiGraph((IDS[a], IDS[b], {"weight": w}) for a, b, w in LINKS)
    assert read(dump(nx.to_pandas_adjacency(graph)), **flags).links == meant("", True)


@pytest.mark.parametrize(
    "dump",
    [
        lambda graph: nx.to_dict_of_dicts(nx.MultiDiGraph(graph)),
        lambda graph: nx.node_link_data(graph, edges="links", name="name"),
        lambda graph: json.loads(frame(graph).to_json(orient="index")),
        lambda graph: json.loads(frame(graph).to_json(orient="table")),
        lambda graph: [{"from": a, "to": b, "more": {"x": d}} for a, b, d in graph.edges.data()],
    ],
)
def test_json_with_numbered_pages_and_nested_weights(read, dump):
    graph = nx.DiGraph((IDS[a], IDS[b], {"weight": w}) for a, b, w in LINKS)
    assert read(json.dumps(dump(graph))).links == meant("", True)


@pytest.mark.parametrize("unweighted", [False, True])
def test_konect_removals_under_another_header(read, unweighted):
    content = "% asym unweighted\n1 2 1 5\n2 3 1 6\n1 2 -1 7\n"
    assert read(content, unweighted=unweighted).links == [("2", "3")]


@pytest.mark.parametrize(
    "content",
    [
        "graph [ directed 1 edge [ source 1 target 2 data [ source 9 weight 4 ] ] ]",
        '<graphml><graph><edge source="1" target="2" weight="4"/></graph></graphml>',
        "*Permutation p\n*Vertices 2\n2\n1\n*Network n\n*Vertices 2\n*Arcs\n1 2 4\n",
    ],
)
def test_weights_and_networks_in_unusual_places(read, content):
    assert read(content).links == [("1", "2", 4)]


def test_metis_that_counts_each_link_twice(read):
    assert read("3 6\n2 3\n1 3\n1 2\n").graph.links == 3
    assert len(read("3 6\n2 3\n1 3\n1 2\n").links) == 6


def test_squares_that_hold_no_links_in_their_rows(refusal):
    assert "--format matrix" in refusal("0.1 0.4 0.5\n0.3 0.3 0.4\n0.2 0.2 0.6\n")
    assert "line 2: the weight 'x'" in refusal(",a,b,c\na,,x,x\nb,,,x\nc,x,,\n")
