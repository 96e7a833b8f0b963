"""From a scenario to a job: fills in the defaults that depend on the scheme and the graph."""

import math
import os
from dataclasses import replace

from rayrank.errors import InputError
from rayrank.network.host import World
from rayrank.network.timeline import Timeline
from rayrank.network.wire import slow_trip_ms, stale_ms
from rayrank.protocol.messages import HEADER_BYTES
from rayrank.protocol.plan import Plan
from rayrank.scenario.keys import STEPS_MAX, Scenario
from rayrank.schemes.base import Scheme, Settings, Termination
from rayrank.schemes.registry import checked_lag, checked_rate

DEFAULT_STEPS = 8000
DEFAULT_TOL = 1e-9
_REPORTS = 100
_BATCH_STEPS_MAX = 10_000_000  # a batch's coins are held in memory
# How many times each link is used before a scheme with no known rate gives up on a tolerance.
_TURNS_MAX = 50_000
_SCHEME_KEYS = ("update_probability", "start", "termination", "link_failure", "compensate")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_groups() -> int:
    """For `run`. Messages grow with the square of the groups, so more than four seldom help."""
    return min(max(cores(), 2), 4)


def count_groups(wanted: int | str | None, pages: int, default: int) -> int:
    if wanted is None or wanted == "pages":
        return pages if wanted else min(default, pages)
    assert isinstance(wanted, int)
    if wanted > pages:
        raise InputError(f"groups: {wanted:,} groups are more than the graph's {pages:,} pages")
    return wanted


def ignored_keys(scenario: Scenario, scheme: type[Scheme]) -> list[str]:
    """The keys that were given but mean nothing to this scheme."""
    ignored = [key for key in _SCHEME_KEYS if key not in scheme.uses]
    ignored += [] if scheme.ranks else ["damping", "personalization"]
    given = scenario.model_fields_set
    return [key for key in ignored if key in given and getattr(scenario, key) is not None]


def tolerance(scenario: Scenario, scheme: type[Scheme]) -> float | None:
    """The error, or the spread, below which the run counts as converged."""
    return scenario.tol or (DEFAULT_TOL if scheme.exponential else None)


def make_plan(scenario: Scenario, scheme: type[Scheme], pages: int, groups: int) -> Plan:
    timeline, stop = scenario.timeline(), scenario.termination
    settings = Settings(
        seed=scenario.seed,
        update_probability=scenario.update_probability or scheme.default_update_probability,
        link_failure=scenario.link_failure,
        compensate=scenario.compensate,
        termination=None if stop is None else Termination(stop.delta, stop.window),
    )
    rate = checked_rate(scheme, settings, pages)
    lag = checked_lag(scheme, settings, pages) if scenario.max_lag is None else scenario.max_lag
    free_running = lag is None or lag == "none"
    batch_steps = 1 + (int(0.25 / rate) if free_running else int(lag))  # type: ignore[arg-type]

    # A number of steps, given alone, means that number of steps.
    tol = scenario.tol if scenario.steps else tolerance(scenario, scheme)
    batch_steps = min(batch_steps, _BATCH_STEPS_MAX)
    size = HEADER_BYTES + 8 * pages
    trip_ms = max(slow_trip_ms(c, size) for c in timeline.all_conditions)
    if scenario.steps or tol is None:
        expected = steps = scenario.steps or DEFAULT_STEPS
        batch_steps = min(batch_steps, steps)
    elif scheme.exponential and scheme.ranks:
        turns = turns_needed(tol, scenario.damping, pages)
        expected = math.ceil(turns / rate)
        batch_ms = batch_steps * scenario.step_ms
        stalest_ms = max(stale_ms(c, size, batch_ms) for c in timeline.all_conditions)
        steps = math.ceil(20 * turns * (1 / rate + stalest_ms / scenario.step_ms))
    else:
        expected, steps = math.ceil(100 / rate), math.ceil(_TURNS_MAX / rate)

    time_limit_ms = scenario.time_limit_ms or math.inf
    if timeline.lasting_faults() and scenario.time_limit_ms is None:
        step_ms = scenario.step_ms / timeline.slowest_pace + trip_ms / batch_steps
        time_limit_ms = math.ceil(timeline.settled_ms + 2 * expected * step_ms + 1000)
    if tol is not None and not scenario.steps:  # the limit on steps must not come first
        busy_ms = time_limit_ms if timeline.lasting_faults() else timeline.settled_ms
        fastest = max([1.0, *(table.pace for table in scenario.group)])
        steps += math.ceil(busy_ms * fastest / scenario.step_ms)

    return Plan(
        scheme=scheme,
        settings=replace(settings, batch_steps=batch_steps),
        groups=groups,
        pages=pages,
        damping=scenario.damping,
        steps=min(steps, STEPS_MAX),
        free_running=free_running,
        report_steps=max(1, expected // _REPORTS),
        reliable=scenario.network.reliable,
        tol=tol,
        earliest_stop_ms=timeline.settled_ms,
        time_limit_ms=time_limit_ms,
    )


def turns_needed(tol: float, damping: float, pages: int) -> float:
    """About how often each page must update for an exponential scheme to certify `tol`."""
    return math.log(2 * pages / (min(max(tol, 1e-18), 1.0) * (1 - damping))) / (1 - damping)


def make_world(scenario: Scenario, plan: Plan) -> World:
    timeline = scenario.timeline()
    if scenario.runtime == "ray":
        return ray_world(timeline, scenario.step_ms, scenario.checkpoint_ms)
    steps_between_reports = max(plan.report_steps, plan.settings.batch_steps, 0.02 / plan.rate)
    return World(
        timeline,
        step_ms=scenario.step_ms,
        heartbeat_ms=2 * steps_between_reports * scenario.step_ms / timeline.slowest_pace,
        checkpoint_ms=scenario.checkpoint_ms if timeline.has_crashes else None,
        slack_ms=0.0,
    )


def ray_world(timeline: Timeline, step_ms: float = 1.0, checkpoint_ms: float = 500.0) -> World:
    loses_packets = any(conditions.loss for conditions in timeline.all_conditions)
    return World(
        timeline,
        step_ms=step_ms if timeline.is_timed else 0.0,
        heartbeat_ms=250.0,
        checkpoint_ms=checkpoint_ms,  # real actors can always die
        # Ray itself loses packets only in a crash, so resend soon only where loss is emulated.
        slack_ms=20.0 if loses_packets else 200.0 if timeline.events else 2000.0,
    )
