import numpy as np
import pytest

from rayrank.graph.graph import _offsets_if_ascending
from rayrank.graph.ranking import highest_first


@pytest.mark.parametrize("pages", [0, 1, 2, 64, 1000])
def test_pages_come_highest_first_with_ties_in_page_order(pages):
    close = 0.1 + np.arange(4) * np.spacing(0.1)
    values = [0.0, -0.0, 5e-324, -1.5, -2.5, 3.0, np.inf, *close, *-close]
    scores = np.random.default_rng(pages).choice(values, pages)
    assert highest_first(scores).tolist() == np.argsort(-scores, kind="stable").tolist()


@pytest.mark.parametrize("links", [0, 1, 7, 8, 200])
def test_offsets_are_found_across_pieces_and_only_for_ascending_sources(links):
    sources = np.sort(np.random.default_rng(links).integers(1, 30, size=links, dtype=np.int32))
    expected = np.searchsorted(sources, np.arange(32))
    assert _offsets_if_ascending(sources, 31, step=7).tolist() == expected.tolist()
    for place in range(1, links):
        spoiled = sources.copy()
        spoiled[place] = 0
        assert _offsets_if_ascending(spoiled, 31, step=7) is None
