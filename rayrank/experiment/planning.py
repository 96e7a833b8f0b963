"""From a scenario to a job: fills in the defaults that depend on the scheme and the graph."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

from rayrank.machine import cores
from rayrank.network.host import World
from rayrank.network.wire import slow_trip_ms, stale_ms
from rayrank.protocol.messages import HEADER_BYTES
from rayrank.protocol.plan import Plan, turns_needed
from rayrank.runtimes.job import ray_world
from rayrank.scenario.keys import PageScenario, Scenario
from rayrank.schemes.base import Scheme
from rayrank.schemes.params import with_defaults
from rayrank.schemes.registry import checked_lag, checked_rate, scheme_name
from rayrank.schemes.settings import OPTIONAL_KEYS, SchemeKeys, Settings
from rayrank.tables import STEPS_MAX

DEFAULT_STEPS = 8000
DEFAULT_TOL = 1e-9
PAGES_CHECKPOINT_MS = 5000.0
REPORTS = 100
_BATCH_STEPS_MAX = 10_000_000  # a batch's coins are held in memory
# How many times each link is used before a scheme with no known rate gives up on a tolerance.
TURNS_MAX = 50_000


def default_groups(scenario: Scenario | None = None) -> int:
    """For `run`. Messages grow with the square of the groups, so more than four seldom help."""
    if scenario is not None and scenario.level == "pages" and scenario.runtime == "sim":
        return 1  # any number gives the same run
    return min(max(cores(), 2), 4)


def ignored_keys(scenario: Scenario, scheme: type[Scheme]) -> list[str]:
    """The keys that were given but mean nothing to this scheme."""
    ignored = [key for key in OPTIONAL_KEYS if key not in scheme.uses]
    ignored += [] if scheme.ranks else ["damping", "personalization"]
    given = scenario.model_fields_set
    return [key for key in ignored if key in given and getattr(scenario, key) is not None]


def tolerance(scenario: Scenario, scheme: type[Scheme]) -> float | None:
    """The error, or the spread, below which the run counts as converged."""
    churn = scenario.churn if isinstance(scenario, PageScenario) else None
    keeps_forgetting = churn is not None and churn.share > 0 and churn.kind == "crash"
    return scenario.tol or (DEFAULT_TOL if scheme.exponential and not keeps_forgetting else None)


def declared_params(scheme: type[Scheme]) -> Mapping[str, Any]:
    return scheme.params if isinstance(scheme.params, Mapping) else {}


def settings_keys(scenario: Scenario, scheme: type[Scheme]) -> dict[str, Any]:
    """The fields of the scheme's settings."""
    keys = {key: getattr(scenario, key) for key in SchemeKeys.model_fields}
    return keys | {
        "update_probability": scenario.update_probability or scheme.default_update_probability,
        "seed": scenario.seed,
        "params": with_defaults(scenario.params, declared_params(scheme), scheme_name(scheme)),
        "fingerprint": digest(sorted(scenario.params.items())) if scenario.params else "",
    }


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:16]


def make_plan(scenario: Scenario, scheme: type[Scheme], pages: int, groups: int) -> Plan:
    timeline = scenario.timeline()
    settings = Settings.model_construct(**settings_keys(scenario, scheme))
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
        expected, steps = math.ceil(100 / rate), math.ceil(TURNS_MAX / rate)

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
        settings=settings.model_copy(update={"batch_steps": batch_steps}),
        groups=groups,
        pages=pages,
        damping=scenario.damping,
        steps=min(steps, STEPS_MAX),
        free_running=free_running,
        report_steps=max(1, expected // REPORTS),
        reliable=scenario.network.reliable,
        tol=tol,
        earliest_stop_ms=timeline.settled_ms,
        time_limit_ms=time_limit_ms,
        gone_ms=timeline.gone_at(time_limit_ms),
    )


def make_world(scenario: Scenario, plan: Plan) -> World:
    timeline = scenario.timeline()
    if scenario.runtime == "ray":
        # Pages and their messages make large checkpoints, and a replay changes nothing.
        seldom = scenario.level == "pages" and "checkpoint_ms" not in scenario.model_fields_set
        return ray_world(
            timeline, scenario.step_ms, PAGES_CHECKPOINT_MS if seldom else scenario.checkpoint_ms
        )
    steps_between_reports = max(plan.report_steps, plan.settings.batch_steps, 0.02 / plan.rate)
    return World(
        timeline,
        step_ms=scenario.step_ms,
        heartbeat_ms=2 * steps_between_reports * scenario.step_ms / timeline.slowest_pace,
        checkpoint_ms=scenario.checkpoint_ms if timeline.has_crashes else None,
        slack_ms=0.0,
    )
