"""What a scenario of pages refuses, and its table of round trips."""

import re

import pytest
from page_runs import PushSum, pages
from sim_runs import sim

from rayrank import InputError
from rayrank.scenario.round_trips import read_round_trips

REGIONS = {"network": {"round_trips": {"east": [1, 9], "west": [9, 1]}}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"event": [{"at_ms": 1, "crash": "Shop"}]}, "event[1].crash: there is no page 'Shop'"),
        ({"link": [{"from": 1, "to": [2, 99]}]}, "link[1].to: there is no page 99"),
        ({"page": [{"pages": 1, "region": "east"}]}, "page[1].region: there is no region 'east'"),
        (
            REGIONS | {"event": [{"at_ms": 1, "pause": {"region": "easy"}}]},
            "event[1].pause: there is no region 'easy'. Did you mean 'east'?",
        ),
        ({"page": [{"pages": {"share": 1.5}}]}, "page[1].pages"),
        ({"churn": {"share": 1, "down_ms": 5}}, "churn.share"),
        ({"churn": {"share": 0.1}}, "churn.down_ms"),
        (
            {"event": [{"at_ms": 1, "partition": [{"share": 0.6}, {"share": 0.6}]}]},
            "event[1].partition: the shares of the sides add up to 1.2",
        ),
        ({"event": [{"at_ms": 1, "partition": [[1, 2], [2]]}]}, "is on two sides"),
        ({"network": {"round_trips": {"a": [1, 2]}}}, "round_trips.a: the table is not square"),
        ({"scheme": PushSum, "params": {"kep": 1}}, "params.kep: unknown parameter"),
        ({"scheme": PushSum, "params": {"keep": "half"}}, "params.keep: must be a number"),
        ({"page": [{"pages": 1, "params": {"keep": 1}}]}, "page[1].params.keep: unknown"),
        ({"max_lag": 0}, 'max_lag: applies only with level = "groups"'),
        ({"group": [{"id": 0}]}, 'group: applies only with level = "groups"'),
        ({"link_failure": 0.1}, 'link_failure: applies only with level = "groups"'),
        ({"compensate": False}, 'compensate: applies only with level = "groups"'),
        ({"scheme": "single"}, "single needs a clock that all pages share"),
        ({"scheme": "power"}, "power needs a clock that all pages share"),
        ({"log": {"pages": "Shop"}}, "log.pages: there is no page 'Shop'"),
        ({"log": {"from": 2}}, "log.from: unknown key. Did you mean 'from_ms'?"),
        ({"invariants": [len]}, "invariants: give each function a name"),
        ({"log": True, "groups": 2}, 'log: needs runtime = "sim" and one group'),
    ],
)
def test_a_bad_scenario_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        pages("ring:10", **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"clock": "periodic"},
        {"churn": {"share": 0.1, "down_ms": 5}},
        {"page": [{"pages": 1}]},
        {"scheme": PushSum},
        REGIONS,
    ],
)
def test_a_key_of_pages_is_refused_among_groups(keys):
    with pytest.raises(InputError, match=rf'^{next(iter(keys))}.* level = "pages"'):
        sim("ring:10", **keys)


@pytest.mark.parametrize(
    "text",
    [
        ",a,b\na,1,20.5\nb,30,2\n",
        "region,b,a\r\na,20.5,1\r\nb,2,30\r\n",
        "\ufeff# in ms\n\ta\tb\na\t1\t20.5\n\nb\t30\t2",
        "Round trips;;\n;a;b\na;1;20,5\nb;30;2\n",
    ],
)
def test_round_trips_are_read_as_spreadsheets_write_them(text, tmp_path):
    (tmp_path / "trips.csv").write_bytes(text.encode())
    assert read_round_trips(tmp_path / "trips.csv") == {"a": [1, 20.5], "b": [30, 2]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\na,1,2\n", "not square: 'b' has no row"),
        (",a,b\na,1,2\nb,3\n", "line 3: the table is not square"),
        (",a,b\na,1,2\nc,3,4\n", "line 3: the table is not square: 'c'"),
        (",a,b\na,1,fast\nb,3,4\n", "line 2: 'fast' is not a time"),
        (",a,b\na,1,2\nb,-3,4\n", "line 3: '-3' is not a time"),
        ("", "trips.csv"),
    ],
)
def test_a_bad_table_of_round_trips_is_refused_with_its_line(text, message, tmp_path):
    (tmp_path / "trips.csv").write_text(text)
    with pytest.raises(InputError, match=f"network.round_trips: .*{message}"):
        pages("ring:10", network={"round_trips": str(tmp_path / "trips.csv")})


def test_a_real_table_gives_half_its_mean_round_trip(shared):
    path = shared / "data" / "round-trips-gcp.csv"
    times = [time for row in read_round_trips(path).values() for time in row]
    run = pages("random:2000", scheme="push", steps=5000, network={"round_trips": str(path)})
    assert run.summary["delay_ms_mean"] == pytest.approx(sum(times) / len(times) / 2, rel=0.03)
