"""The compiled steps of the firing schemes. The rule is in `firing.py`.

A step is *opened* by firing its links into `flow`, and *closed* by applying that flow with the
decay, the teleport term and the time average. Where few links fire in a step, only the pages that
they touch are closed, and the others catch up in closed form when next needed.
"""

import math
from typing import NamedTuple

import numpy as np

from rayrank.arrays import Flags, Floats, Ints
from rayrank.compiled import in_place, kernel
from rayrank.schemes.coins import Schedule, link_draw
from rayrank.schemes.termination import Window, observe
from rayrank.schemes.wires import Wires

VALUES, TOUCHED, STOPPED = range(3)  # the entries of `PageValues.counts`


class Rule(NamedTuple):
    """What stays the same through a run."""

    seed: int
    failure: float
    pulls: bool
    lazy: bool
    survival: float  # 1 - m̂
    keep: Floats  # the part of a page's own value that survives a step, its leak included
    teleported: Floats  # m̂ v


class Block(NamedTuple):
    """One block of the link matrix, both ways round."""

    by_source: Wires
    by_target: Wires
    crossing: bool  # its links join own pages with ghosts


class Blocks(NamedTuple):
    inner: Block
    outbound: Block
    inbound: Block


class Ends(NamedTuple):
    """Pages as ends of links: either the own pages or the ghosts."""

    places: Ints
    x: Floats  # for a ghost, known once it has stopped
    flow: Floats  # for a ghost, the value bound for it in this batch
    stopped_at: Ints
    initiating: Flags
    crosses: Flags  # this group fires the page's links to the other side


class PageValues(NamedTuple):
    """The rest of the own pages' state."""

    total: Floats  # the sum of x over the steps so far
    late: Floats  # value from other groups, which lands in the batch's last step
    current_at: Ints  # lazy steps only: the step that x and total stand at
    is_touched: Flags
    touched: Ints
    counts: Ints


class State(NamedTuple):
    """All that closing a step reads and writes."""

    rule: Rule
    own: Ends
    pages: PageValues
    window: Window


class Batch(NamedTuple):
    """Some steps, and who initiates in each.

    A ghost initiates if its group said so in `requested`, or if `drawn` says so and it is one
    whose coins this group draws: all of them, or those that have stopped.
    """

    first_step: int
    steps: int
    initiators: Schedule
    requested: Schedule
    drawn: Schedule
    draws_all: bool


class Scratch(NamedTuple):
    """Each has an entry for each ghost."""

    callers: Ints
    unused: Floats  # for what is taken from a stopped page, whose value is fixed


class _Side(NamedTuple):
    """The sources or the targets of a block, in one step."""

    ends: Ends
    initiators: Ints
    flow: Floats  # where the value that they give or get is booked


@in_place
def run_batch(state: State, blocks: Blocks, ghosts: Ends, batch: Batch, scratch: Scratch) -> None:
    """Make the steps, and leave the last one open for the neighbours' value."""
    rule, own, pages, window = state
    initiators, callers = batch.initiators, scratch.callers
    for offset in range(batch.steps):
        step = batch.first_step + offset
        if offset > 0:
            close_step(state, step - 1, False)
        if pages.counts[STOPPED] == len(own.x) and len(ghosts.x) == 0:
            return
        here = initiators.pages[initiators.starts[offset] : initiators.starts[offset + 1]]
        there = callers[: _gather(batch, offset, ghosts, callers)]
        _mark(own.initiating, here, True)
        if rule.lazy:
            _touch_ends(state, blocks, here, there, step)

        near = _Side(own, here, own.flow)
        values = _fire(rule, blocks.inner, near, near, step)
        if len(ghosts.x):
            values += _fire(rule, blocks.outbound, near, _Side(ghosts, there, ghosts.flow), step)
            if len(window.ring_low):
                stopped = _Side(ghosts, there, scratch.unused)
                _fire(rule, blocks.inbound, stopped, _Side(own, here, pages.late), step)
        pages.counts[VALUES] += values
        _mark(own.initiating, here, False)
        _mark(ghosts.initiating, there, False)


@in_place
def close_step(state: State, step: int, with_late: bool) -> None:
    """Turn x(step) and the flow into x(step + 1), and test for termination."""
    rule, own, pages, window = state
    x, flow, total, stopped_at = own.x, own.flow, pages.total, own.stopped_at
    keep, teleported, survival = rule.keep, rule.teleported, rule.survival
    if with_late:
        for page in range(len(x)):
            if pages.late[page] != 0:
                if rule.lazy:
                    _touch(state, page, step)
                flow[page] += pages.late[page]
                pages.late[page] = 0.0
    if rule.lazy:
        for page in pages.touched[: pages.counts[TOUCHED]]:
            x[page] = keep[page] * x[page] + survival * flow[page] + teleported[page]
            total[page] += x[page]
            flow[page] = 0.0
            pages.current_at[page] = step + 1
            pages.is_touched[page] = False
        pages.counts[TOUCHED] = 0
        return
    for page in range(len(x)):
        updated = keep[page] * x[page] + survival * flow[page] + teleported[page]
        x[page] = updated if stopped_at[page] < 0 else x[page]
        total[page] += x[page]
        flow[page] = 0.0
    if len(window.ring_low):
        pages.counts[STOPPED] += observe(window, total, x, stopped_at, step + 1)


@kernel
def time_average(rule: Rule, own: Ends, pages: PageValues, step: int) -> Floats:
    """y(step). It writes nothing, so that looking at a run cannot change its rounding."""
    y = np.empty(len(own.x))
    for page in range(len(y)):
        total = pages.total[page]
        if rule.lazy and pages.current_at[page] < step:
            idle_steps = step - pages.current_at[page]
            total += _idle(own.x[page], rule.keep[page], rule.teleported[page], idle_steps)[1]
        y[page] = total / (step + 1) if own.stopped_at[page] < 0 else own.x[page]
    return y


@in_place
def _fire(rule: Rule, block: Block, giving: _Side, getting: _Side, step: int) -> int:
    """Fire a block's links, each at most once. Return how many values passed between live pages."""
    sources, pushers, taken = giving
    targets, pullers, given = getting
    x, source_stops, target_stops = sources.x, sources.stopped_at, targets.stopped_at
    source_places, target_places = sources.places, targets.places
    initiating, crosses = sources.initiating, sources.crosses
    seed, failure, crossing = rule.seed, rule.failure, block.crossing
    values = 0

    offsets, ends, shares = block.by_source
    for source in pushers:
        if crossing and not crosses[source]:
            continue
        value, moved, reached = x[source], 0.0, 0
        for link in range(offsets[source], offsets[source + 1]):
            target = ends[link]
            if failure > 0:  # noqa: SIM102 (the outer test is hoisted out of the loop)
                if link_draw(seed, step, source_places[source], target_places[target]) < failure:
                    continue
            given[target] += shares[link] * value
            moved += shares[link] * value
            reached += target_stops[target] < 0
        taken[source] -= moved
        values += reached if source_stops[source] < 0 else 0
    if not rule.pulls:
        return values

    offsets, ends, shares = block.by_target
    for target in pullers:
        moved, reached = 0.0, 0
        for link in range(offsets[target], offsets[target + 1]):
            source = ends[link]
            if initiating[source] or (crossing and not crosses[source]):
                continue
            if failure > 0:  # noqa: SIM102
                if link_draw(seed, step, source_places[source], target_places[target]) < failure:
                    continue
            amount = shares[link] * x[source]
            taken[source] -= amount
            moved += amount
            reached += source_stops[source] < 0
        given[target] += moved
        values += reached if target_stops[target] < 0 else 0
    return values


@kernel(inline="always")
def _gather(batch: Batch, offset: int, ghosts: Ends, callers: Ints) -> int:
    """Mark the ghosts that initiate in a step, list them in `callers`, and count them."""
    count = 0
    for source in range(2):
        schedule = batch.drawn if source else batch.requested
        live_too = batch.draws_all or not source
        for index in range(schedule.starts[offset], schedule.starts[offset + 1]):
            ghost = schedule.pages[index]
            if (live_too or ghosts.stopped_at[ghost] >= 0) and not ghosts.initiating[ghost]:
                ghosts.initiating[ghost] = True
                callers[count] = ghost
                count += 1
    return count


@kernel(inline="always")
def _mark(flags: Flags, chosen: Ints, value: bool) -> None:
    for page in chosen:
        flags[page] = value


@in_place
def _touch_ends(state: State, blocks: Blocks, here: Ints, there: Ints, step: int) -> None:
    """Bring up to date every own page at an end of a link that may fire."""
    for page in here:
        _touch(state, page, step)
    _touch_neighbours(state, blocks.inner.by_source, here, step)
    if state.rule.pulls:
        _touch_neighbours(state, blocks.inner.by_target, here, step)
        _touch_neighbours(state, blocks.outbound.by_target, there, step)


@in_place
def _touch_neighbours(state: State, wires: Wires, chosen: Ints, step: int) -> None:
    for page in chosen:
        for link in range(wires.offsets[page], wires.offsets[page + 1]):
            _touch(state, wires.ends[link], step)


@kernel(inline="always")
def _touch(state: State, page: int, step: int) -> None:
    rule, x, pages = state.rule, state.own.x, state.pages
    if not pages.is_touched[page]:
        pages.is_touched[page] = True
        pages.touched[pages.counts[TOUCHED]] = page
        pages.counts[TOUCHED] += 1
        idle_steps = step - pages.current_at[page]
        if idle_steps > 0:
            x[page], gained = _idle(x[page], rule.keep[page], rule.teleported[page], idle_steps)
            pages.total[page] += gained
            pages.current_at[page] = step


@kernel
def _idle(x: float, keep: float, teleported: float, steps: int) -> tuple[float, float]:
    """x after `steps` of x = keep x + teleported, and the sum of the values on the way."""
    if keep >= 1:  # m̂ is too small to show in a float
        return x, steps * x
    rest = teleported / (1 - keep)
    faded = -math.expm1(steps * math.log(keep)) if keep > 0 else 1.0
    return x - (x - rest) * faded, steps * rest + (x - rest) * keep * faded / (1 - keep)
