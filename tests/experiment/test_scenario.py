import re

import numpy as np
import pytest

from rayrank import InputError, emulate

SCENARIO = """\
graph = "links.txt"
runtime = "sim"
groups = 2
steps = 50
# café
[network]
loss = 0.1
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "links.txt").write_text("a b\nb c\nc a\na c\n")
    path = tmp_path / "scenario.toml"
    path.write_text(SCENARIO, "utf-8")
    return path


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stpes": 3}, "stpes: unknown key. Did you mean 'steps'?"),
        ({"alpha": 0.1}, "alpha: unknown key. Did you mean 'update_probability'?"),
        ({"loss": 0.1}, "loss: unknown key. It belongs in [network]."),
        ({"network": {"los": 0.1}}, "network.los: unknown key. Did you mean 'loss'?"),
        ({"network": {"seed": 1}}, "network.seed: unknown key. It belongs above the first table."),
        ({"network": {"loss": 1.5}}, "network.loss: must be less than or equal to 1; got 1.5"),
        ({"network": {"delay_ms": float("nan")}}, "network.delay_ms: must be a finite number"),
        ({"network": 3}, "network: must be a table"),
        ({"steps": "10"}, "steps: must be a valid integer; got '10'"),
        ({"steps": True}, "steps: must be a valid integer"),
        ({"steps": 0}, "steps: must be greater than or equal to 1"),
        ({"seed": -1}, "seed: must be greater than or equal to 0"),
        ({"damping": 1.0}, "damping: must be less than 1"),
        ({"update_probability": 0.0}, "update_probability: must be greater"),
        ({"max_lag": -1}, 'max_lag: must be a whole number, 0 or more, or "none"'),
        ({"groups": 5}, "groups: 5 groups are more than the graph's 4 pages"),
        ({"termination": {"delta": 2.0}}, "termination.delta: must be less than 1"),
        ({"group": {"id": 0}}, "group: must be a list of tables, each headed [[group]]"),
        ({"group": [{"speed": 2.0}]}, "group[1].id: missing"),
        ({"group": [{"id": 0}, {"id": 0}]}, "group.id: group 0 has two [[group]] tables"),
        ({"group": [{"id": 2}]}, "group[1].id: there is no group 2"),
        ({"link": [{"from": 0, "to": 9}]}, "link[1].to: there is no group 9"),
        ({"link": [{"from": 0, "to": 0}]}, "link[1]: `from` and `to` must be different"),
        ({"event": [{"at_ms": 1}]}, "event[1]: needs exactly one of crash, pause"),
        ({"event": [{"at_ms": 1, "crash": 0, "pause": 0}]}, "it has crash and pause"),
        ({"event": [{"at_ms": 1, "partition": [[0], [7]]}]}, "event[1].partition: there is no"),
        ({"event": [{"at_ms": 1, "cut": [0]}]}, "event[1].cut: must have at least 2 items"),
        ({"scheme": "asinc"}, "unknown scheme 'asinc'. Did you mean 'async'?"),
        ({"scheme": "no_such.module:Class"}, "cannot be loaded: ModuleNotFoundError"),
        ({"scheme": "json:JSONDecoder"}, "is not a subclass of rayrank.Scheme"),
        ({"scheme": "rayrank:Scheme"}, "does not define advance, estimate, receive, send"),
        ({"undirected": True}, "undirected: applies to a file or a table"),
        ({"version": 2}, "version: must be 1"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_key(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        emulate("example", **{"runtime": "sim", "groups": 2, **keys})


def test_a_bad_file_is_named_with_the_place(scenario):
    scenario.write_text('graph = "example"\nsteps = = 3\n')
    with pytest.raises(InputError, match=r"scenario\.toml: not valid TOML: .*line 2"):
        emulate(scenario)
    scenario.write_text("steps = 3\n")
    with pytest.raises(InputError, match=r"scenario\.toml: graph: missing"):
        emulate(scenario)


def test_paths_are_relative_to_the_file_and_keywords_override_it(scenario):
    run = emulate(scenario, steps=20, network={"duplicate": 0.5})
    assert (list(run.ranking), run.summary["steps"]) == (["a", "b", "c"], 20)
    assert run.record.scenario["network"].items() >= {"loss": 0.1, "duplicate": 0.5}.items()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_scenario_as_people_save_it(scenario, encoding, newline):
    clean = emulate(scenario)
    scenario.write_bytes(SCENARIO.replace("\n", newline).encode(encoding))
    assert emulate(scenario).ranking == clean.ranking


def test_keys_and_words_may_have_any_letter_case(scenario):
    clean = emulate(scenario)
    scenario.write_text(SCENARIO.upper().replace("LINKS.TXT", "links.txt"), "utf-8")
    assert emulate(scenario).ranking == clean.ranking
    scenario.write_text(f"Steps = 1\n{SCENARIO}", "utf-8")
    with pytest.raises(InputError, match="steps: given twice"):
        emulate(scenario)


def test_a_key_that_the_scheme_does_not_use_is_ignored_with_a_note():
    keys = {"scheme": "power", "runtime": "sim"}
    run = emulate("example", termination={"delta": 0.5, "window": 1}, **keys)
    assert run.notes == ["termination is ignored: the scheme power does not use it."]
    assert run.ranking == emulate("example", **keys).ranking


def test_numpy_numbers_and_tuples_are_taken():
    event = ({"at_ms": np.float32(5), "for_ms": 5, "cut": (0, 1)},)
    run = emulate("example", runtime="sim", groups=2, steps=np.int64(30), event=event)
    assert run.summary["steps"] == 30


@pytest.mark.parametrize(
    "keys",
    [
        {"termination": {"delta": 0.05, "window": 30}, "start": "random"},
        {"scheme": "async", "personalization": {"3": 1, "5": 2}},
        {"scheme": "consensus", "steps": 40},
        {"link": [{"from": 0, "to": 1, "loss": 0.3}], "network": {"delay_ms": 2}, "steps": 200},
        {"event": [{"at_ms": 9, "network": {"loss": 1}}], "network": {"delay_ms": 2}, "steps": 99},
    ],
)
def test_a_stored_scenario_repeats_its_run(tmp_path, keys):
    from rayrank.results.store import store_run

    first = emulate("paper:30", runtime="sim", groups=3, seed=5, **keys)
    store_run(tmp_path, first.record)
    again = emulate(tmp_path / "scenario.toml")
    assert again.ranking == first.ranking
    assert {**again.summary, "wall_seconds": 0} == {**first.summary, "wall_seconds": 0}


def test_a_run_shows_its_labels_as_text_in_a_notebook():
    run = emulate([("<b>", "c"), ("c", "<b>")], runtime="sim", steps=10)
    assert "&lt;b&gt;" in run._repr_html_()
    assert "<b>" not in run._repr_html_()
    assert "10 steps" in repr(run)


def test_a_path_may_begin_at_home_and_one_with_backslashes_is_explained(scenario, monkeypatch):
    monkeypatch.setenv("HOME", str(scenario.parent))
    scenario.write_text(SCENARIO.replace("links.txt", "~/links.txt"), "utf-8")
    assert emulate(scenario).summary["pages"] == 3
    scenario.write_text(SCENARIO.replace("links.txt", r"C:\Users\links.txt"), "utf-8")
    with pytest.raises(InputError, match=r"line 1.*in single quotes"):
        emulate(scenario)
