import numpy as np
import pytest

from rayrank.schemes.coins import Coins, Picks

PAGES = 400
MAKERS = {
    "coins": lambda pages, seed=3: Coins(seed, 0.2, pages, PAGES),
    "picks": lambda pages, seed=3: Picks(seed, pages, PAGES),
}


def table(coins, pages, first_step, steps):
    schedule, initiates = coins.between(first_step, steps), np.zeros((steps, pages), bool)
    for offset in range(steps):
        initiates[offset, schedule.at(offset)] = True
    return initiates


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_draws_depend_on_the_seed_but_not_on_the_grouping_or_the_batches(make):
    everyone, some = np.arange(PAGES), np.random.default_rng(0).permutation(PAGES)[:150]
    whole, coins = table(make(everyone), PAGES, 0, 900), make(some)
    for first, steps in [(500, 400), (0, 1), (190, 30)]:
        assert (table(coins, 150, first, steps) == whole[first : first + steps, some]).all()
    assert (table(make(everyone, seed=4), PAGES, 0, 900) != whole).any()


def test_pages_initiate_independently_at_their_rate():
    initiates = table(MAKERS["coins"](np.arange(PAGES)), PAGES, 0, 2000)
    assert initiates.mean() == pytest.approx(0.2, abs=0.002)
    assert (initiates[1:] & initiates[:-1]).mean() == pytest.approx(0.04, abs=0.001)
    assert (initiates[:, 1:] & initiates[:, :-1]).mean() == pytest.approx(0.04, abs=0.001)
    assert np.abs(initiates.mean(axis=1) - 0.2).max() < 0.1


def test_one_page_is_picked_in_each_step_uniformly():
    schedule = MAKERS["picks"](np.arange(PAGES)).between(0, 1000 * PAGES)
    assert (np.diff(schedule.starts) == 1).all()
    assert np.abs(np.bincount(schedule.pages) - 1000).max() < 140
