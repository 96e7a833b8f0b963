import numpy as np
import pytest

import rayrank
from rayrank.graph.generators import generate


@pytest.mark.parametrize("name", ["example", "paper:4"])
def test_the_four_pages_have_the_papers_ranks(name):
    expected = {"1": 0.1193718, "2": 0.3314366, "3": 0.2602323, "4": 0.2889593}
    assert rayrank.pagerank(name).to_dict() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("pages", [5, 11, 13, 14, 30, 1000, 9000])
def test_the_random_web_is_simple_and_has_the_papers_degrees(pages):
    graph = generate(f"paper:{pages}")
    sources = np.repeat(np.arange(pages), np.diff(graph.offsets))
    assert graph.labels.keys() == [str(page + 1) for page in range(pages)]
    assert (np.diff(sources * pages + graph.targets) > 0).all()
    assert (sources != graph.targets).all()
    assert 0 <= graph.targets.min() <= graph.targets.max() < pages
    if pages >= 13:
        assert (np.bincount(graph.targets)[:10] > 0.9 * pages).all()
        others = np.bincount(sources[graph.targets >= 10], minlength=pages)
        assert 2 <= others.min() <= others.max() <= min(pages // 3, 333)


def test_links_to_ordinary_pages_are_spread_evenly():
    arriving = np.bincount(generate("paper:1000").targets)[10:]
    assert arriving.mean() == pytest.approx((2 + 333) / 2 * 1000 / 990, rel=0.06)
    assert np.abs(arriving - arriving.mean()).max() < 5 * np.sqrt(arriving.mean())


def test_the_seed_decides_the_graph():
    first, again, other = (generate(name).targets for name in ["paper:60"] * 2 + ["paper:60:7"])
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    "name",
    ["paper:", "paper:0", "paper:3", "paper:-5", "paper:x", "paper:9:x", "paper:99999999999"],
)
def test_a_bad_name_is_refused(name):
    with pytest.raises(rayrank.InputError, match=name):
        generate(name)


def test_a_file_wins_over_a_generator_of_the_same_name(tmp_path, monkeypatch):
    assert generate("links.txt") is None
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example").write_text("a b\n")
    assert set(rayrank.pagerank("example")) == {"a", "b"}
