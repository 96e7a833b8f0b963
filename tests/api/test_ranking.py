import pickle

import numpy as np
import pyarrow as pa
import pytest

from rayrank import InputError, Ranking
from rayrank.graph.labels import Labels
from rayrank.graph.ranking import format_bound


def ranking_of(labels, scores=(0.2, 0.4, 0.2, 0.2), error_bound=1e-10, **options):
    return Ranking(
        Labels(labels, **options),
        np.array(scores),
        error_bound=error_bound,
        converged=True,
        links=5,
    )


def test_it_is_a_mapping_in_page_order():
    ranking = ranking_of(pa.array([7, 3, 9, 1]), as_text=True)
    assert list(ranking.items()) == [("7", 0.2), ("3", 0.4), ("9", 0.2), ("1", 0.2)]
    assert ranking["3"] == ranking[3] == ranking[np.int32(3)] == 0.4
    assert "03" not in ranking
    assert ranking == ranking.to_dict() == dict(ranking) == pickle.loads(pickle.dumps(ranking))
    with pytest.raises(KeyError):
        ranking[4]


@pytest.mark.parametrize("count", range(6))
def test_top_breaks_ties_by_page_order(count):
    expected = [("b", 0.4), ("z", 0.2), ("y", 0.2), ("x", 0.2)]
    assert ranking_of(list("zbyx")).top(count) == expected[:count]


def test_top_refuses_a_negative_count():
    with pytest.raises(InputError, match="top"):
        ranking_of(list("abcd")).top(-1)


@pytest.mark.parametrize("labels", [["z", "b", "y", "x"], [9, 2**62, 1, 0]])
def test_tables_keep_the_labels(labels):
    ranking = ranking_of(pa.array(labels))
    expected = {"page": [labels[page] for page in (1, 0, 2, 3)], "rank": [0.4, 0.2, 0.2, 0.2]}
    assert ranking.to_arrow().to_pydict() == expected
    assert ranking.to_pandas().to_dict("list") == expected
    assert ranking.to_polars().to_dict(as_series=False) == expected


def test_mixed_labels_are_text_in_arrow():
    pages = ranking_of([(1, 2), 3, "x", 2**70]).to_arrow()["page"]
    assert pages.to_pylist() == ["3", "(1, 2)", "x", str(2**70)]


def test_pages_that_share_a_label_are_not_lost():
    ranking = ranking_of(pa.array(["a", "a", "b", "c"]))
    assert ranking["a"] == 0.2
    assert sum(ranking.values()) == pytest.approx(1)
    assert ranking.top(2) == [("a", 0.4), ("a", 0.2)]
    with pytest.raises(InputError, match="share a label"):
        ranking.to_dict()


def test_displays_keep_labels_as_text():
    ranking = ranking_of(["<script>", "\x1b[2J", "a&b", "c"], error_bound=None)
    assert "<script>" not in ranking._repr_html_()
    assert "&lt;script&gt;" in ranking._repr_html_()
    assert "\x1b" not in repr(ranking)
    assert "error" not in repr(ranking)


def test_a_printed_bound_is_rounded_up():
    printed = map(format_bound, (1.01e-9, 1e-9, 9.91e-10, 0.123, 0.0))
    assert list(printed) == ["1.1e-09", "1e-09", "1e-09", "0.13", "0"]
