import pickle

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from rayrank import InputError, pagerank, read_graph
from rayrank.inputs.converters import as_graph

# A repeated link, a self-loop, a link of weight zero and a dangling page.
LINKS = [(0, 1, 2.0), (0, 1, 1.0), (0, 2, 0.5), (1, 1, 4.0), (1, 3, 1.0), (2, 0, 1.0), (2, 4, 0.0)]
NAMES = ["007", "7", "NA", "é", "a b"]
NAMED = [(NAMES[source], NAMES[target], weight) for source, target, weight in LINKS]
COLUMNS = dict(
    zip(["source", "target", "weight"], map(list, zip(*NAMED, strict=True)), strict=True)
)


def networkx_graph(links, kind=nx.MultiDiGraph):
    graph = kind()
    graph.add_weighted_edges_from(links)
    return graph


def assert_ranks(source, reference):
    expected = nx.pagerank(reference, tol=1e-14, max_iter=10_000)
    assert pagerank(source).to_dict() == pytest.approx(expected, abs=1e-9)


def matrix():
    sources, targets, weights = zip(*LINKS, strict=True)
    return sparse.coo_array((weights, (sources, targets)), shape=(5, 5))


@pytest.mark.parametrize(
    "convert",
    [
        sparse.coo_array,
        sparse.csr_array,
        sparse.csr_matrix,
        sparse.csc_array,
        sparse.lil_array,
        sparse.dok_array,
        lambda m: m.toarray(),
        lambda m: np.asfortranarray(m.toarray(), np.float32),
        lambda m: sparse.csr_matrix(m).todense(),
        lambda m: (2 * m).tocsr().astype(np.uint8),
    ],
)
def test_in_a_matrix_row_links_to_column(convert):
    source = convert(matrix())
    before = pickle.dumps(source)
    assert_ranks(source, networkx_graph(LINKS))
    assert pickle.dumps(source) == before


def test_a_csr_matrix_is_not_copied_and_equal_weights_are_dropped():
    indices, offsets = np.array([2, 1, 1, 0], np.int32), np.array([0, 3, 4, 4], np.int32)
    weighted = sparse.csr_array(([1.0, 2, 3, 4], indices, offsets), shape=(3, 3))
    graph = as_graph(weighted)
    assert np.shares_memory(graph.targets, weighted.indices)
    assert np.shares_memory(graph.weights, weighted.data)
    weighted.data[:] = 1
    assert as_graph(weighted).weights is None
    weighted.data[:] = 0
    assert pagerank(weighted).scores == pytest.approx([1 / 3] * 3)


def test_a_matrix_with_an_index_out_of_range_is_refused():
    for index in (5, -1):
        broken = matrix().tocsr()
        broken.indices[0] = index
        with pytest.raises(InputError, match="malformed"):
            pagerank(broken)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_networkx_graphs_keep_their_nodes(kind):
    graph = networkx_graph(LINKS, kind)
    graph.add_edge("3", (1, 2))
    graph.add_node(frozenset("alone"))
    assert_ranks(graph, graph)
    assert_ranks(graph.subgraph([0, 1, 3]), graph.subgraph([0, 1, 3]))
    assert list(pagerank(graph)) == list(graph)
    assert pagerank(graph).links == graph.number_of_edges()


@pytest.mark.parametrize("directed", [True, False])
def test_igraph_graphs_with_and_without_names(directed):
    kind = nx.MultiDiGraph if directed else nx.MultiGraph
    graph = igraph.Graph([link[:2] for link in LINKS], directed=directed)
    assert_ranks(graph, kind([link[:2] for link in LINKS]))
    graph.vs["name"], graph.es["weight"] = NAMES, [link[2] for link in LINKS]
    assert_ranks(graph, networkx_graph(NAMED, kind))


@pytest.mark.parametrize(
    "source",
    [
        pd.DataFrame(COLUMNS, index=list("abcdefg")),
        pd.DataFrame(COLUMNS).astype({"source": "category", "target": object}),
        pd.DataFrame(COLUMNS).assign(time=range(7)).iloc[:, ::-1].rename(columns=str.upper),
        pd.DataFrame(NAMED),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).lazy().cast({"source": pl.Categorical}),
        pa.table(COLUMNS).rename_columns(["from", "to", "Weight"]),
        pa.concat_tables([pa.table(COLUMNS).slice(0, 3), pa.table(COLUMNS).slice(3)]),
        pa.record_batch(COLUMNS),
        NAMED,
        np.array(NAMED, object),
        networkx_graph(NAMED).edges(data=True),
    ],
    ids=lambda source: type(source).__name__,
)
def test_tables_and_triples(source):
    assert_ranks(source, networkx_graph(NAMED))


@pytest.mark.parametrize(
    "pairs",
    [
        [(2**53 + 1, 2**53), (2**53, -1)],
        [(2**64 - 1, 1), (1, -1)],
        [(2**70, 1)],
        [(1, "1"), (2, "x")],
        [(1, "1"), ("1", 2)],
        [((0, 1), (1, 1)), ((1, 1), (2, 0))],
        [(0.5, 1.5)],
    ],
)
@pytest.mark.filterwarnings("ignore:One column of pages holds numbers")
def test_labels_stay_exact(pairs):
    assert_ranks(iter(pairs), nx.DiGraph(pairs))
    assert_ranks(pd.DataFrame(pairs), nx.DiGraph(pairs))
    assert set(pagerank(pairs).to_pandas()["page"]) == set(nx.DiGraph(pairs))


def test_timestamps_are_not_taken_for_weights():
    frame = pd.DataFrame({"src": [1, 1], "dst": [2, 3], "time": [1.6e9, 1.7e9]})
    for table in (frame, frame.set_axis(range(3), axis=1)):
        with pytest.warns(UserWarning, match="not used"):
            assert as_graph(table).weights is None


def test_a_gephi_table_gives_the_ranks_of_its_file(graphs):
    path = graphs / "asoiaf-all-edges.csv"
    ranking = pagerank(pd.read_csv(path, keep_default_na=False))
    assert ranking.top(1) == [("Jon-Snow", pytest.approx(0.035705388, abs=2e-9))]


@pytest.mark.parametrize("weight", [-1.0, np.inf, np.nan])
def test_a_bad_weight_names_its_link(weight):
    links = [(0, 1, 1.0), (1, 0, weight)]
    dense = np.array([[0, 1], [weight, 0]])
    for source in (
        links,
        dense,
        sparse.csr_array(dense),
        networkx_graph(links),
        pd.DataFrame(links),
    ):
        with pytest.raises(InputError, match=r"from 1 to 0|row 1 of the table has no weight"):
            pagerank(source)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([], "no pages"),
        (nx.DiGraph(), "no pages"),
        (igraph.Graph(), "no pages"),
        (sparse.csr_array((0, 0)), "no pages"),
        (pd.DataFrame(columns=["source", "target"]), "no pages"),
        (pa.table(COLUMNS).slice(0, 0), "no pages"),
        (np.ones((3, 2)), "square"),
        (sparse.csr_array((2, 3)), "square"),
        (np.ones((2, 2), complex), "real numbers"),
        ([(1, 2), (3,)], "item 1"),
        ([(1, 2, 3, 4)], "item 0"),
        (["ab"], "item 0"),
        ([([1], 2)], "item 0"),
        ([(1, 2), (2, None)], "item 1 has None"),
        ([(1, 2, "heavy")], "'heavy', which is not a number"),
        ([(1, 2, None)], "None, which is not a number"),
        (pd.DataFrame({"source": ["a", None], "target": ["b", "c"]}), "row 1 .* no source"),
        (
            pd.DataFrame({"source": [1, "a"], "target": [2, pd.NA]}, dtype=object),
            "row 1 .* no target",
        ),
        (pd.DataFrame({"page": [1]}), "cannot tell the links"),
        (pd.DataFrame([[0, 1], [1, 0]]).assign(weight=pd.Timestamp(0)), "must be numbers"),
        ({(1, 2): 3.0}, "type dict"),
        (None, "type NoneType"),
        ("no/such/file.txt", "file.txt"),
    ],
)
def test_what_is_no_graph_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        pagerank(source)


@pytest.mark.parametrize("links", [LINKS, NAMED, LINKS[:2], [*LINKS[:3], (2, 1, 5.0)]])
def test_a_frame_with_pages_on_both_axes_is_a_matrix(links):
    graph = networkx_graph(links)
    assert_ranks(nx.to_pandas_adjacency(graph), graph)


@pytest.mark.parametrize("links", [LINKS, NAMED])
def test_a_crosstab_need_not_be_square(links):
    table = pd.DataFrame(links)
    assert_ranks(pd.crosstab(table[0], table[1]), nx.MultiDiGraph([link[:2] for link in links]))


@pytest.mark.parametrize("links", [[(5, 6), (6, 7)], [(5, 6, 2), (5, 7, 1), (7, 5, 1)]])
def test_a_frame_of_links_that_happens_to_be_square_is_no_matrix(links):
    assert pagerank(pd.DataFrame(links)).to_dict() == pagerank(links).to_dict()


@pytest.mark.parametrize("save", ["to_csv", "to_parquet", "to_excel"])
def test_an_adjacency_matrix_in_a_file_is_not_read_as_links(tmp_path, save):
    graph = networkx_graph(NAMED)
    getattr(nx.to_pandas_adjacency(graph), save)(tmp_path / "matrix.xlsx")
    with pytest.warns(UserWarning, match="read as a matrix"):
        assert_ranks((tmp_path / "matrix.xlsx").rename(tmp_path / "matrix"), graph)


def test_the_keys_of_a_multigraphs_edges_are_no_weights():
    graph = nx.MultiDiGraph([link[:2] for link in LINKS])
    assert_ranks(graph.edges, graph)


def test_a_set_has_no_source_and_target():
    with pytest.raises(InputError, match="item 0"):
        pagerank([{"a", "b"}])


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"source": [1, 2], "target": ["2", "x"]}, "2 and '2' are two pages"),
        ({name: [0, 1, 1, 0, 2] for name in "pqrs"}, "from column 'p' to column 'q'"),
    ],
)
def test_a_doubtful_table_gets_a_warning(columns, warning):
    with pytest.warns(UserWarning, match=warning):
        pagerank(pl.DataFrame(columns))


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.filterwarnings("error")
def test_keywords_name_the_columns_of_a_table(kind):
    sources, targets, weights = COLUMNS.values()
    table = kind({"kind": list("xxxxxxy"), "q": targets, "p": sources, "km": weights})
    ranking = pagerank(table, source="p", target=2, weight="km", where={"kind": "x"})
    assert ranking.to_dict() == pagerank(NAMED[:-1]).to_dict()
    both = pagerank(table, source="p", target="q", unweighted=True, undirected=True)
    assert both.to_dict() == pytest.approx(
        nx.pagerank(nx.MultiGraph([link[:2] for link in NAMED]), tol=1e-13, max_iter=999)
    )
    with pytest.raises(InputError, match=r"no column 'r' for source=.*the columns are 'kind'"):
        pagerank(table, source="r")


def test_a_number_that_names_a_column_means_that_column():
    ranking = pagerank(pd.DataFrame(NAMED).iloc[:, ::-1], source=0, target=1, weight=2)
    assert ranking.to_dict() == pagerank(NAMED).to_dict()


@pytest.mark.parametrize(
    "convert",
    [lambda graph: graph, igraph.Graph.from_networkx, lambda graph: graph.edges(data=True)],
)
def test_an_attribute_is_a_weight_on_request_and_else_gets_a_warning(convert):
    graph = nx.DiGraph([(0, 1, {"km": 9}), (0, 2, {"km": 1}), (2, 0, {"km": 1})])
    with pytest.warns(UserWarning, match="not used; weight='km' makes"):
        assert pagerank(convert(graph)).to_dict() == pytest.approx(nx.pagerank(graph), abs=1e-5)
    expected = nx.pagerank(graph, weight="km")
    assert pagerank(convert(graph), weight="km").to_dict() == pytest.approx(expected, abs=1e-5)
    with pytest.raises(InputError, match="no link has the attribute 'miles'"):
        pagerank(convert(graph), weight="miles")


@pytest.mark.parametrize("call", [pagerank, read_graph])
def test_a_files_notes_are_warnings_at_the_callers_line(tmp_path, recwarn, call):
    (tmp_path / "g").write_text("from,to,km\na,b,2\n")
    call(tmp_path / "g", weight="km")
    assert not recwarn
    call(tmp_path / "g")
    [warning] = recwarn
    assert "weight='km'" in str(warning.message)
    assert warning.filename == __file__


def test_a_list_of_a_multigraphs_edges_holds_keys():
    graph = nx.MultiDiGraph([link[:2] for link in LINKS])
    with pytest.warns(UserWarning, match="keys, not weights"):
        assert_ranks(list(graph.edges), graph)


@pytest.mark.parametrize(
    ("links", "warning"),
    [
        ([[0, 1, 1], [0, 0, 1], [1, 0, 0]], "matrix"),
        ([("source", "target"), ("a", "b")], "header"),
        ([(1, 2, 1_600_000_000)], "look like times"),
    ],
)
def test_a_doubtful_list_gets_a_warning(links, warning):
    with pytest.warns(UserWarning, match=warning):
        pagerank(links)


def test_repeated_entries_of_a_narrow_type_add_up_in_full():
    entries = sparse.coo_array((np.array([200, 200, 1], "uint8"), ([0, 0, 0], [1, 1, 2])), (3, 3))
    assert_ranks(entries, networkx_graph([(0, 1, 400), (0, 2, 1)]))


@pytest.mark.parametrize("labelled", [False, True])
def test_a_polars_frame_may_be_a_matrix(labelled):
    graph = networkx_graph(NAMED)
    frame = nx.to_pandas_adjacency(graph).reset_index(drop=not labelled)
    with pytest.warns(UserWarning, match="read as a matrix"):
        assert_ranks(pl.from_pandas(frame), graph)


def test_a_keyword_that_cannot_apply_is_refused():
    with pytest.raises(InputError, match="source: applies to a file or a table"):
        pagerank(matrix(), source="from")


@pytest.mark.parametrize("path", [None, 3, "", "a\0b"])
def test_read_graph_needs_a_path(path):
    with pytest.raises(InputError, match="file"):
        read_graph(path)


@pytest.mark.parametrize(
    "reshape",
    [
        lambda frame: frame.set_index("source"),
        lambda frame: frame.groupby(["source", "target"]).sum(),
        lambda frame: frame[["target", "source", "weight"]].itertuples(index=False),
        lambda frame: frame.itertuples(),
        lambda frame: frame.pivot_table("weight", "target", "source", "sum", fill_value=0),
    ],
)
def test_the_names_of_an_index_or_of_fields_say_which_end_is_which(reshape):
    frame = pd.DataFrame(COLUMNS)
    assert pagerank(reshape(frame)).to_dict() == pytest.approx(pagerank(frame).to_dict())


def test_the_edges_of_an_undirected_graph_come_with_a_warning():
    with pytest.warns(UserWarning, match="undirected=True"):
        pagerank(nx.path_graph(3).edges)
