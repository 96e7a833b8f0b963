"""Files that other libraries write, and small ones that show each format's corners."""

import json
import pickle
import random
import zipfile

import igraph
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from scipy import sparse

from rayrank.errors import InputError

LINKS = [("a b", "é&<", 1.5), ("a b", "007", 3.0), ("007", "007", 2.0), ("é&<", "007", 0.25)]
FRAME = pd.DataFrame(LINKS, columns=["Source", "Target", "Weight"], index=[5, 3, 9, 1])
MTX = "%%MatrixMarket matrix coordinate "


def node_link(graph, path):
    path.write_text(json.dumps(nx.node_link_data(graph)))


NETWORKX = [nx.write_gml, nx.write_graphml, nx.write_gexf, nx.write_pajek, node_link]
FRAMES = [
    FRAME.to_parquet,
    FRAME.astype({"Source": "category"}).to_parquet,
    FRAME.to_feather,
    FRAME.to_csv,
    lambda path: FRAME.to_excel(path, engine="openpyxl", startrow=2, startcol=1),
    pl.from_pandas(FRAME).write_parquet,
    pl.from_pandas(FRAME).write_ipc,
    pl.from_pandas(FRAME).write_ipc_stream,
]


def network(kind=nx.DiGraph):
    graph = kind()
    graph.add_weighted_edges_from(LINKS)
    graph.add_node("alone")
    return graph


@pytest.mark.parametrize("save", NETWORKX)
@pytest.mark.parametrize("kind", [nx.DiGraph, nx.Graph])
def test_files_from_networkx(read, tmp_path, small_blocks, save, kind):
    graph = network(kind)
    save(graph, tmp_path / "nameless")
    found = read(tmp_path / "nameless")
    assert found.links == sorted(graph.to_directed().edges(data="weight"))
    assert found.pages == list(graph)
    assert found.graph.links == 4
    assert read(tmp_path / "nameless", unweighted=True).graph.weights is None


@pytest.mark.parametrize("format", ["gml", "graphml", "pajek"])
def test_files_from_igraph(read, tmp_path, format):
    links = [("x", "y z", 2.0), ("y z", "w", 0.5)]
    graph = igraph.Graph.TupleList(links, directed=True, weights=True)
    graph.write(str(tmp_path / "g"), format=format)
    assert read(tmp_path / "g").links == links


@pytest.mark.parametrize("save", FRAMES)
def test_files_from_data_frames(read, tmp_path, save):
    path = tmp_path / "table.xlsx"  # the content decides, not the name
    save(path)
    path = path.rename(tmp_path / "table")
    assert read(path).links == sorted(LINKS)
    assert read(path, where={"source": "007"}, unweighted=True).links == [("007", "007")]


def test_typed_columns(read, refusal, tmp_path):
    def saved(**columns):
        pq.write_table(pa.table(columns), tmp_path / "g")
        return tmp_path / "g"

    big = pa.array([2**64 - 1], pa.uint64())
    assert read(saved(src=big, dst=[7.0])).links == [(str(2**64 - 1), "7")]
    assert read(saved(a=[1], b=[2], at=pa.array([5], pa.timestamp("s")))).links == [("1", "2")]
    assert "row 2: the link has no target" in refusal(saved(src=[1, 2], dst=[2, None]))
    assert "row 1: the link has no source" in refusal(saved(src=[np.nan], dst=[2]))
    assert "row 2: the weight is missing" in refusal(saved(a=[1, 2], b=[2, 1], weight=[1, None]))
    assert "'src' holds list" in refusal(saved(src=[[1]], dst=[2]))


def test_a_workbook_with_several_sheets(read, refusal, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "about this"])
    sheet = book.create_sheet("Edges")
    for row in [["Report"], [], ["from", "to", "note"], [1.0, "# 2"], [], ["007", 1, "x"]]:
        sheet.append(row)
    book.save(tmp_path / "g.xlsx")
    found = read(tmp_path / "g.xlsx")
    assert found.links == [("007", "1"), ("1", "# 2")]
    assert "'Edges'" in found.notes
    sheet.append([5])
    book.save(tmp_path / "g.xlsx")
    assert "sheet 'Edges', row 7: the link has no target" in refusal(tmp_path / "g.xlsx")


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "mtx", "dense"])
def test_matrices(read, tmp_path, form, symmetric):
    matrix = np.array([[1.5, 2, 0, 0], [0, 0, 3, 0], [4, 0, 0, 0], [0, 0, 0, 0]])
    matrix = matrix + matrix.T if symmetric else matrix
    with (tmp_path / "m").open("wb") as file:
        if form in ("mtx", "dense"):
            scipy.io.mmwrite(file, matrix if form == "dense" else sparse.coo_array(matrix))
        else:
            sparse.save_npz(file, sparse.coo_array(matrix).asformat(form))
    found, first = read(tmp_path / "m"), form in ("mtx", "dense")
    assert found.pages == [str(page + first) for page in range(4)]
    assert found.links == [
        (str(i + first), str(j + first), matrix[i, j]) for i, j in np.argwhere(matrix)
    ]


@pytest.mark.parametrize(
    ("content", "links"),
    [
        ("*Vertices 3\n*Arcs\n1 2\n2 3 4 c Red\n*Edges\n3 1 c Blue", "1 2 1,1 3 1,2 3 4,3 1 1"),
        ('*network x\n*vertices 3\n2 "b"\n*arcslist\n1 2 3\n*partition p\n1', "1 3,1 b"),
        ("*Vertices 2\n1 a\n2 b\n*Matrix\n0 2\n3 0\n", "a b 2,b a 3"),
        ("% sym positive\n% 1 2 2\n1 2 5 1217567877\n", "1 2 5,2 1 5"),
        ("% asym unweighted\n1 2\n", "1 2"),
        ("% bip unweighted\n1 1\n", "L1 R1,R1 L1"),
        ("3 2\n1 a\n2 b\n3 c\n1 2\n3 1\n", "a b,c a"),
        ("graph [ node [ id 2 ] node [ id 1 ] edge [ source 1 target 2 value 3 ] ]", "1 2 3,2 1 3"),
        ('{"nodes":[{"name":"a"},{"name":"b"}],"links":[{"source":1,"target":0}]}', "b a"),
        ('{"elements":{"edges":[{"data":{"source":"a","target":"b"}}]}}', "a b"),
        ('[{"from":9007199254740993,"to":1.0,"weight":2}]', "9007199254740993 1.0 2"),
        (
            '<graphml><key id="d" for="edge" attr.name="Weight"><default>2</default></key>'
            '<graph edgedefault="undirected"><edge source="a" target="b" directed="true"/>'
            '<node id="a"/><node id="b"/></graph></graphml>',
            "a b 2",
        ),
    ],
)
def test_corners(read, content, links):
    fields = [link.split() for link in links.split(",")]
    assert read(content).links == [(a, b, *map(float, weight)) for a, b, *weight in fields]


@pytest.mark.parametrize(
    "content", ["1 2 3\n2\n4\n", "#x\n1: 2, 3\n4:\n", "1,2,3\n2,,\n4\n", "1\t2\t3\n4\n"]
)
def test_adjacency_lists(read, content):
    found = read(content, format="adjacency")
    assert (found.pages, found.links) == (["1", "2", "3", "4"], [("1", "2"), ("1", "3")])


def test_adjacency_list_from_networkx(read, tmp_path):
    nx.write_adjlist(nx.DiGraph([("a", "b"), ("a", "a"), ("#c", "a")]), tmp_path / "g.adjlist")
    assert read(tmp_path / "g.adjlist").links == [("#c", "a"), ("a", "a"), ("a", "b")]


def test_xml_in_its_declared_encoding(read):
    content = '<?xml version="1.0" encoding="windows-1251"?><gexf><node id="1" label="Да"/></gexf>'
    assert read(content.encode("cp1251")).pages == ["Да"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (MTX + "pattern general\n3 3 2\n1 2\n", "line 2: the header counts 2 entries"),
        (MTX + "pattern general\n3 3 1\n1 4\n", "line 3: '4' is not a page"),
        (MTX + "real general\n3 3 1\n1 2\n", "line 3"),
        (MTX + "real general\n3 3 1\n1 2 -1\n", "line 3: the weight is negative"),
        (MTX + "real general\n2 3 0\n", "square"),
        (MTX + "complex general\n2 2 1\n1 2 1 1\n", "--unweighted"),
        (MTX + "pattern general\n2000000000 2000000000 0\n", "limit"),
        ("*Vertices 2000000000\n", "limit"),
        ("*Vertices 2\n*Arcs\n1 2\n0 1\n", "line 4: '0' is not a page"),
        ("*Vertices 2\n1 a\n1 b\n", "line 3: page 1 is declared twice"),
        ("*Vertices 3\n1 a\n2 b\n", "line 1: the header counts 3 vertices"),
        ("*Vertices 2\n*Hyperarcs\n", "line 2: unknown section"),
        ("3 3\n1 a\n2 b\n3 c\n1 2\n", "line 1: the header counts 3 links"),
        ("4 1\n1 a\n2 b\n3 c\n1 2\n", "line 1: the header counts 4 pages"),
        ("% asym unweighted\n% 2 2 2\n1 2\n", "line 2: the header counts 2 links"),
        ("graph [\nnode [ id 1 ]\nedge [ source 1 target 2 ] ]", "line 3: the node '2' is not"),
        ("graph [\nnode [ id 1 ]\nnode [ id 1 ] ]", "line 3: the node '1' is declared twice"),
        ("graph [\nnode [ id 1", "line 2: the file ends"),
        ("graph [ " + "a [ " * 200, "nested"),
        ("<graphml>\n<graph>\n<node id='a'/>", "line 3: the XML is broken or cut short"),
        ("<graphml>" + "<a>" * 200, "nested"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><graphml>&a;</graphml>', "never expanded"),
        ('<gexf><graph><nodes count="2"><node id="a"/></nodes></graph></gexf>', "counts 2 nodes"),
        ("<html><body>Not found</body></html>", "HTML"),
        ('{"nodes": [],\n"links": [', "line 2: the JSON is broken"),
        ('{"links": [{"source": 1}]}', "link 1: the link has no target"),
        ('{"a": 1}', '"links"'),
        ("[" * 200, "nested"),
        (pickle.dumps([(1, 2)]), "pickle"),
    ],
    ids=lambda value: repr(value)[-24:],
)
def test_broken_files_are_named(refusal, content, words):
    message = refusal(content)
    assert "g.txt" in message
    assert words in message


def test_flags_that_do_not_apply_are_refused(refusal):
    assert "--source needs a table" in refusal("*Vertices 1\n", source=1)
    assert "no link has 'cost'" in refusal('[{"source": 1, "target": 2}]', weight="cost")


def test_npz_is_not_trusted(refusal, tmp_path):
    parts = {"format": "csr", "shape": [2, 2], "indptr": [0, 1, 1], "indices": [1]}
    np.savez(tmp_path / "a.npz", **parts, data=np.array([{}], object))
    assert "damaged" in refusal(tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", **parts | {"indices": [9]}, data=[1.0])
    assert "damaged" in refusal(tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", **parts, data=[-1.0])
    assert "row 0, column 1: the weight is negative" in refusal(tmp_path / "a.npz")


def test_xlsx_entities_are_refused(refusal, tmp_path):
    FRAME.to_excel(tmp_path / "g.xlsx")
    with zipfile.ZipFile(tmp_path / "g.xlsx", "a") as archive:
        archive.writestr("xl/more.xml", '<!DOCTYPE x [<!ENTITY a "b">]><x>&a;</x>')
    assert "never expanded" in refusal(tmp_path / "g.xlsx")


@pytest.mark.parametrize("number", range(len(NETWORKX) + len(FRAMES) + 4))
def test_damage_gives_a_graph_or_a_message(read, tmp_path, number):
    path = tmp_path / "whole.xlsx"
    savers = [lambda path, save=save: save(network(), path) for save in NETWORKX] + FRAMES
    for content in (
        MTX + "real symmetric\n3 3 2\n2 1 0.5\n3 3 1\n",
        "3 2\n1 a\n2 b\n3 c\n1 2\n3 1\n",
        "% sym positive\n% 2 3 3\n1 2 5\n2 3 1\n",
        '# c\n1 2 3\n"a b" c 1,5\n#x y 2\n',
    ):
        savers.append(lambda path, content=content: path.write_text(content))
    savers[number](path)
    whole, draw, refused = path.read_bytes(), random.Random(number), 0
    for _ in range(40):
        at = draw.randrange(len(whole))
        junk = bytes([draw.choice(b'\n\t ,;"#*0-[]{<\xff')])
        try:
            read(whole[:at] + draw.choice([b"", junk + whole[at + 1 :], whole[at + 3 :]]))
        except InputError as error:
            refused += "g.txt" in str(error)
    assert refused
