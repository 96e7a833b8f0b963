import json
import pickle
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import rayrank
from rayrank import InputError, NotConvergedError, pagerank
from rayrank.inputs.converters import as_graph
from rayrank.inputs.problem import make_problem

WEB = [("a", "b"), ("a", "c"), ("b", "c"), ("c", "a"), ("c", "d")]


def test_every_peer_case(shared):
    cases = json.loads((shared / "data" / "peer-cases.json").read_text())
    assert len(cases) >= 16
    for case in cases:
        graph = nx.MultiDiGraph() if case["directed"] else nx.MultiGraph()
        graph.add_nodes_from(case["nodes"])
        graph.add_weighted_edges_from((*edge, 1)[:3] for edge in case["edges"])
        settings = {key: case[key] for key in ("personalization", "dangling") if key in case}
        ranks = pagerank(graph, damping=case["damping"], **settings).to_dict()
        assert ranks == pytest.approx(case["expected"], abs=case["tolerance"]), case["name"]


def test_weights_for_pages_come_in_any_form(tmp_path):
    weights = {"d": 3.0, "b": 1.0}
    path = tmp_path / "weights.txt"
    path.write_text("d 2\nb\nd 1\n")
    (tmp_path / "weights.json").write_text(json.dumps(weights))
    huge = {page: weight * 5e307 for page, weight in weights.items()}
    forms = [weights, huge, pd.Series(weights), [0, 1, 0, 3], path, str(path.with_suffix(".json"))]
    for setting in ("personalization", "dangling"):
        expected = nx.pagerank(nx.DiGraph(WEB), tol=1e-14, max_iter=1000, **{setting: weights})
        for form in forms:
            assert pagerank(WEB, **{setting: form}).to_dict() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_backlinks_go_once_to_each_page_that_links_in(seed):
    rng = np.random.default_rng(seed)
    weights = [0, 1, 5] if seed % 2 else [1]
    links = [(*rng.integers([6, 10]).tolist(), int(rng.choice(weights))) for _ in range(16)]
    linking = {source for source, _, weight in links if weight}
    back = {(to, source, 1) for source, to, weight in links if weight and to not in linking}
    ranking = pagerank(links, dangling="backlinks")
    assert ranking.to_dict() == pytest.approx(pagerank([*links, *back]).to_dict(), abs=2e-9)
    assert ranking.links == len(links)


def test_a_start_survives_a_change_of_the_graph():
    earlier = pagerank(WEB)
    changed = as_graph([("new", "a"), *WEB[:-1]])
    kept = np.array([0, earlier["a"], earlier["b"], earlier["c"]])
    assert make_problem(changed, start=earlier).start == pytest.approx(kept / kept.sum())
    assert make_problem(as_graph(WEB), start=earlier).start == pytest.approx(earlier.scores)
    assert pagerank(changed, start=earlier).scores == pytest.approx(pagerank(changed).scores)


def test_a_signed_start_is_kept_as_given_and_must_be_complete():
    graph = as_graph(WEB)
    values = {"d": -4, "c": 0, "b": 2.5, "a": 10}
    assert make_problem(graph, start=values, signed_start=True).start.tolist() == [10, 2.5, 0, -4]
    with pytest.raises(InputError, match="page 'b' has none"):
        make_problem(graph, start={"a": 1}, signed_start=True)


@pytest.mark.parametrize(
    ("source", "expected"),
    [([("a", "a")], [1]), (np.zeros((1, 1)), [1]), (np.zeros((4, 4)), [0.25] * 4)],
)
def test_one_page_and_no_links(source, expected):
    for dangling in ("teleport", "backlinks"):
        assert pagerank(source, dangling=dangling).scores == pytest.approx(expected)


def test_without_damping_the_ranks_are_the_personalization():
    ranking = pagerank(WEB, damping=0, personalization={"b": 1})
    assert ranking.scores == pytest.approx([0, 1, 0, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(({"damping": bad}, "damping") for bad in (1, -0.1, np.nan, "0.85", None, False)),
        *(({"tol": bad}, "tol") for bad in (0, -1, np.nan, np.inf, "small")),
        ({"dangling": "backlink"}, "'teleport', 'backlinks'"),
        ({"dangling": {"a": 0}}, "dangling: the weights are all zero"),
        ({"personalization": {"a": -1, "b": 2}}, "personalization: page 'a' has -1"),
        ({"personalization": {"a": np.nan}}, "personalization: page 'a' has nan"),
        ({"personalization": {"a": "much"}}, "page 'a'.*not a number"),
        ({"personalization": {"a": 0}}, "all zero"),
        ({"personalization": {}}, "no page"),
        ({"personalization": {"a": 1, "z": 1}}, "page 'z' is not in the graph"),
        ({"personalization": [1, 2]}, "array of 4 numbers"),
        ({"personalization": ["a", "b", "c", "d"]}, "mapping from page to weight"),
        ({"personalization": [1, 2, 3, np.inf]}, "page 'd' has inf"),
        ({"start": {"z": 1}}, "start: it names no page"),
        ({"start": {"a": -1}}, "start: page 'a'"),
        ({"runtime": "sim"}, "runtime"),
        ({"groups": 2}, "groups applies only with runtime='ray'"),
        ({"runtime": "local", "address": "auto"}, "address applies only"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        pagerank(WEB, **settings)


def test_a_missed_tolerance_raises_with_what_was_reached():
    with pytest.raises(NotConvergedError, match="tolerance 1e-30") as caught:
        pagerank(WEB, tol=1e-30)
    ranking = pickle.loads(pickle.dumps(caught.value)).ranking
    assert not ranking.converged
    assert 1e-30 < ranking.error_bound < 1e-9
    assert ranking.scores == pytest.approx(pagerank(WEB).scores, abs=2e-9)


def test_every_public_name_exists():
    assert [name for name in rayrank.__all__ if not hasattr(rayrank, name)] == []
    assert not hasattr(rayrank, "page_rank")


def test_optional_libraries_stay_unloaded():
    script = """
import sys, rayrank
assert "numpy" not in sys.modules
from scipy import sparse
rayrank.pagerank(sparse.eye_array(3, format="csr")).top(1)
print(*{"ray", "matplotlib", "pandas", "polars", "networkx", "igraph"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("", "")
