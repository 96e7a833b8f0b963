"""Each fault, measured on many packets, matches its setting."""

import itertools

import numpy as np
import pytest
from scipy import stats

from rayrank.network.wire import Wire
from rayrank.scenario.keys import make_scenario

PACKETS = 20_000


def wire(source=0, **keys):
    return Wire(make_scenario(keys).timeline(), source, seed=1)


def fates(**network):
    sender = wire(network=network)
    return [sender.arrivals(1, 100, 0.0) for _ in range(PACKETS)]


@pytest.mark.parametrize(
    ("distribution", "law"),
    [
        ("uniform", stats.uniform(-1, 2)),
        ("normal", stats.norm()),
        ("exponential", stats.expon()),
        ("pareto", stats.lomax(2.5, scale=1.5)),
    ],
)
def test_delays_follow_their_distribution(distribution, law):
    delays = np.ravel(fates(delay_ms=20.0, jitter_ms=3.0, distribution=distribution))
    assert stats.kstest((delays - 20) / 3, law.cdf).statistic < 0.015


def test_no_packet_arrives_before_it_is_sent():
    assert np.min(fates(delay_ms=1.0, jitter_ms=5.0)) == 0


@pytest.mark.parametrize(
    ("loss", "burst", "run_length"), [(0.2, 1.0, 1.25), (0.2, 5.0, 5), (0.8, 2.0, 5), (0.7, 9.0, 9)]
)
def test_losses_have_their_share_and_their_runs(loss, burst, run_length):
    lost = [not arrivals for arrivals in fates(loss=loss, burst=burst)]
    runs = [len(list(run)) for is_lost, run in itertools.groupby(lost) if is_lost]
    assert np.mean(lost) == pytest.approx(loss, abs=0.02)
    assert np.mean(runs) == pytest.approx(run_length, rel=0.08)


def test_duplicates_are_a_share_of_the_survivors():
    copies = np.bincount([len(arrivals) for arrivals in fates(loss=0.5, duplicate=0.1)])
    assert copies[2] / copies[1:].sum() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("reorder", [True, False])
def test_jitter_reorders_unless_told_not_to(reorder):
    sender = wire(network={"delay_ms": 9.0, "jitter_ms": 9.0, "duplicate": 0.2, "reorder": reorder})
    arrivals = [at_ms for now_ms in range(500) for at_ms in sender.arrivals(1, 100, now_ms)]
    assert (arrivals != sorted(arrivals)) == reorder


def test_packets_queue_for_the_bandwidth_and_the_queue_is_bounded():
    sender = wire(network={"bandwidth_mbps": 8.0, "delay_ms": 100.0})
    arrivals = [sender.arrivals(1, 1000, 0.0) for _ in range(70)]
    assert arrivals == [[101.0 + place] for place in range(64)] + [[]] * 6
    assert sender.arrivals(2, 1000, 0.0) == [101.0], "each link has its own queue"
    assert sender.arrivals(1, 2000, 500.0) == [602.0]


def test_a_link_overrides_the_network_and_an_event_overrides_both():
    keys = {
        "network": {"delay_ms": 1.0, "duplicate": 1.0},
        "link": [{"from": 0, "to": 1, "delay_ms": 2.0}],
        "event": [{"at_ms": 100, "for_ms": 100, "network": {"delay_ms": 3.0}}],
    }
    assert wire(**keys).arrivals(1, 1, 0.0) == [2.0, 2.0]
    assert wire(**keys).arrivals(2, 1, 0.0) == wire(1, **keys).arrivals(0, 1, 0.0) == [1.0, 1.0]
    assert wire(**keys).arrivals(1, 1, 100.0) == [103.0, 103.0]
    assert wire(**keys).arrivals(1, 1, 200.0) == [202.0, 202.0]


@pytest.mark.parametrize(
    ("action", "severed"),
    [
        ({"cut": [0, 1]}, {"01"}),
        ({"crash": 1}, {"01", "21"}),
        ({"pause": 1}, set()),
        ({"partition": [[0]]}, {"01", "10", "02", "20"}),
        ({"partition": [[0], [1]]}, {"01", "10", "02", "20", "12", "21"}),
    ],
)
def test_an_event_severs_its_links_while_it_lasts(action, severed):
    keys = {"network": {"delay_ms": 2.0}, "event": [{"at_ms": 10, "for_ms": 10, **action}]}
    for sent_ms, expected in [(7, set()), (9, severed), (15, severed), (20, set())]:
        pairs = itertools.permutations(range(3), 2)
        lost = {f"{a}{b}" for a, b in pairs if not wire(a, **keys).arrivals(b, 1, sent_ms)}
        assert lost == expected
