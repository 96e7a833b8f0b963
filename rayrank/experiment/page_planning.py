"""From a scenario with `level = "pages"` to a plan: its pages are found, and its length is set."""

import difflib
import hashlib
import math
from typing import Any

from rayrank.errors import InputError
from rayrank.experiment import planning
from rayrank.network.settings import Conditions
from rayrank.pages.world import Incident, Override, PageSet, PageSettings, PageWorld, Traits
from rayrank.pipeline.loaded import Loaded
from rayrank.protocol.plan import Plan, turns_needed
from rayrank.scenario.keys import PageScenario
from rayrank.schemes.base import Scheme
from rayrank.schemes.params import with_defaults
from rayrank.schemes.registry import scheme_name
from rayrank.tables import STEPS_MAX

_PAGES_MAX = 2**31 - 1
_CHURN_STEPS_MIN = 0.01


def make_page_plan(scenario: PageScenario, scheme: type[Scheme], graph: Loaded) -> Plan:
    if graph.pages > _PAGES_MAX:
        raise InputError(f'level: "pages" takes at most {_PAGES_MAX:,} pages')
    world = make_page_world(scenario, scheme, graph)
    keys = planning.settings_keys(scenario, scheme)
    rate, step_ms = keys["update_probability"], scenario.step_ms

    # A number of steps, given alone, means that number of steps.
    tol = scenario.tol if scenario.steps else planning.tolerance(scenario, scheme)
    settled = math.ceil(world.settled_ms / step_ms)
    if scenario.steps or tol is None:
        expected = steps = scenario.steps or planning.DEFAULT_STEPS
    else:
        turn = 1 / rate + 2 * world.slow_trip_ms / step_ms
        is_known = scheme.exponential and scheme.ranks
        turns = turns_needed(tol, scenario.damping, graph.pages) if is_known else 100
        expected = math.ceil(turns * turn)
        slowest_turn = turn + (1 / world.paces[0] - 1) / rate
        if scenario.churn is not None:
            churn = scenario.churn
            slowest_turn = (slowest_turn + churn.down_ms * (churn.share > 0) / step_ms) / (
                1 - churn.share
            )
        most_turns = 20 * turns if is_known else planning.TURNS_MAX
        steps = settled + math.ceil(
            (2 * turns if lasting_faults(scenario) else most_turns) * slowest_turn
        )
    limit = math.inf if scenario.time_limit_ms is None else scenario.time_limit_ms / step_ms
    is_limited = limit < steps or (
        bool(lasting_faults(scenario)) and not scenario.steps and tol is not None
    )
    steps = math.ceil(min(steps, limit, STEPS_MAX))

    # A batch must not outlast the least delay, nor keep the reports waiting.
    batch_steps = int(min(world.least_delay, math.ceil(2 / rate), steps))
    faults = scenario.model_dump(
        include={"clock", "step_ms", "network", "churn", "page", "link", "event"}
    )
    keys["fingerprint"] = planning.digest([keys["fingerprint"], faults])
    return Plan(
        scheme=scheme,
        settings=PageSettings.model_construct(
            **keys, batch_steps=batch_steps, world=world, compiled=scenario.compiled
        ),
        groups=graph.groups,
        pages=graph.pages,
        damping=scenario.damping,
        steps=steps,
        free_running=False,
        report_steps=max(1, min(expected, steps) // planning.REPORTS),
        tol=tol,
        virtual_step_ms=step_ms,
        earliest_stop_step=settled,
        out_of_steps="time_limit" if is_limited else "steps",
    )


def lasting_faults(scenario: PageScenario) -> list[str]:
    """The keys of the faults that stop pages or messages for good."""
    faults = [
        f"event[{number}].{event.action} from {event.at_ms:g} ms"
        for number, event in enumerate(scenario.event, 1)
        if event.for_ms is None and (event.sets or event.changes().get("loss") == 1)
    ]
    links = {f"link[{number}]": link for number, link in enumerate(scenario.link, 1)}
    tables: dict[str, Conditions] = {"network": scenario.network, **links}
    is_mended = any(e.for_ms is None and e.changes().get("loss", 1) < 1 for e in scenario.event)
    return faults + [
        f"{key}.loss = 1" for key, t in tables.items() if t.loss == 1 and not is_mended
    ]


def make_page_world(scenario: PageScenario, scheme: type[Scheme], graph: Loaded) -> PageWorld:
    find, churn = Finder(scenario, graph), scenario.churn
    if churn and churn.share and churn.down_ms < _CHURN_STEPS_MIN * scenario.step_ms:
        raise InputError(f"churn.down_ms: must be at least {_CHURN_STEPS_MIN:g} of step_ms")
    traits = []
    for number, table in enumerate(scenario.page, 1):
        key = f"page[{number}]"
        params = with_defaults(table.params, scheme.params, scheme_name(scheme), f"{key}.params")
        region = None if table.region is None else find.region(table.region, f"{key}.region")
        pages, own = find.pages(table.pages, f"{key}.pages"), {n: params[n] for n in table.params}
        traits.append(Traits(pages, table.speed, table.drift, region, own))
    overrides = [
        Override(
            find.pages(link.source, f"link[{number}].from"),
            find.pages(link.target, f"link[{number}].to"),
            link.changes(),
        )
        for number, link in enumerate(scenario.link, 1)
    ]
    incidents = []
    for number, event in enumerate(scenario.event, 1):
        sets = find.sets(event.sets, f"event[{number}].{event.action}", event.kind.takes == "sides")
        incidents.append(Incident(event.action, event.at_ms, event.until_ms, sets, event.changes()))
    round_trips = scenario.network.round_trips or {}
    return PageWorld(
        step_ms=scenario.step_ms,
        periodic=scenario.clock == "periodic",
        reliable=scenario.network.reliable,
        conditions=Conditions(**scenario.network.changes()),
        one_way_ms=tuple(tuple(time / 2 for time in times) for times in round_trips.values()),
        region_key=find.key("network.round_trips"),
        churn=churn,
        traits=tuple(traits),
        overrides=tuple(overrides),
        incidents=tuple(sorted(incidents, key=lambda event: event.at_ms)),
    )


class Finder:
    """Turns a scenario's ways of naming pages into sets that every group can evaluate."""

    def __init__(self, scenario: PageScenario, graph: Loaded) -> None:
        self._seed, self._graph = scenario.seed, graph
        self._regions = list(scenario.network.round_trips or ())

    def key(self, path: str) -> int:
        """Of the random order that belongs to this key of the scenario."""
        return int.from_bytes(
            hashlib.sha256(f"{self._seed} {path}".encode()).digest()[:7], "little"
        )

    def region(self, name: str, key: str) -> int:
        if name in self._regions:
            return self._regions.index(name)
        nearest = difflib.get_close_matches(name, self._regions, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        hint = hint if self._regions else " Regions come from network.round_trips."
        raise InputError(f"{key}: there is no region {name!r}.{hint}")

    def pages(self, named: Any, key: str, taken: float = 0.0) -> PageSet:
        """A share begins after the share that is `taken` of the same random order."""
        if isinstance(named, dict) and "region" in named:
            return PageSet(region=self.region(named["region"], key))
        if isinstance(named, dict):
            first, end = (round(s * self._graph.pages) for s in (taken, taken + named["share"]))
            return PageSet(key=self.key(key), stretch=(first, end))
        labels = named if isinstance(named, list) else [named]
        places = self._graph.find_pages(labels).tolist()
        if -1 in places:
            raise InputError(f"{key}: there is no page {labels[places.index(-1)]!r}")
        return PageSet(tuple(places))

    def sets(self, named: list[Any], key: str, are_sides: bool) -> list[PageSet]:
        if not are_sides:
            keys = [key] if len(named) == 1 else [f"{key}[{n + 1}]" for n in range(len(named))]
            return list(map(self.pages, named, keys))
        sides, taken = [], 0.0
        for side in named:
            sides.append(self.pages(side, key, taken))
            taken += side.get("share", 0.0) if isinstance(side, dict) else 0.0
        if taken > 1 + 1e-9:
            raise InputError(f"{key}: the shares of the sides add up to {taken:g}, more than 1")
        places = [place for side in sides for place in set(side.places)]
        if len(set(places)) < len(places):
            twice = self._graph.label_of(max(places, key=places.count))
            raise InputError(f"{key}: page {twice!r} is on two sides")
        return sides
