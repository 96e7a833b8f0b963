"""From a scenario to a job: its scheme, its graph and its plan."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from rayrank.errors import InputError, PageError, RunError
from rayrank.experiment import planning
from rayrank.experiment.goal import make_yardstick
from rayrank.files.readers import ReadOptions
from rayrank.files.sources import in_many_files
from rayrank.graph.generators import generate
from rayrank.pipeline.in_driver import InDriver
from rayrank.pipeline.launch import Launch
from rayrank.pipeline.load import load
from rayrank.pipeline.loaded import Grouping, Loaded
from rayrank.pipeline.source import Drawn, Note, Source
from rayrank.runtimes.job import Job
from rayrank.scenario.keys import (
    READING_KEYS,
    PageScenario,
    Scenario,
    is_scenario_file,
    make_scenario,
    names_a_file,
    overridden,
    read_scenario_keys,
)
from rayrank.schemes.base import Scheme
from rayrank.schemes.registry import BUILT_IN, PAGE_PROGRAMS, calling, find_class, load_scheme


def scenario_from(graph: Any, keys: dict[str, Any]) -> Scenario:
    """From the arguments of `emulate`."""
    if not is_scenario_file(graph):
        return make_scenario({**keys, "graph": file_first(graph)})
    stored, _ = read_scenario_keys(graph)
    stored.pop("sweep", None)
    return make_scenario(overridden(stored, keys), os.fspath(graph))


def file_first(graph: Any) -> Any:
    """A file wins over a generated graph of the same name, so spell it as only a file can be."""
    is_generator = isinstance(graph, str) and not names_a_file("graph", graph)
    return f"./{graph}" if is_generator and Path(graph).is_file() else graph


def scheme_of(scenario: Scenario) -> type[Scheme]:
    """The scheme that groups run. At the page level it carries the scenario's program."""
    wanted, at_pages = scenario.scheme, isinstance(scenario, PageScenario)
    if at_pages and wanted in BUILT_IN.keys() - PAGE_PROGRAMS.keys():
        raise InputError(
            f'scheme: {wanted} needs a clock that all pages share, so it has no level = "pages". '
            f"The schemes there are {', '.join(PAGE_PROGRAMS)}"
        )
    found: Any = find_class(wanted, PAGE_PROGRAMS if at_pages else BUILT_IN)
    if not at_pages and isinstance(found, type) and issubclass(found, Scheme):
        return load_scheme(wanted, found)
    from rayrank.pages.carrier import carrier_of  # the engine takes a moment to import
    from rayrank.pages.page import Page

    name, is_program = (
        getattr(wanted, "__name__", wanted),
        isinstance(found, type) and issubclass(found, Page),
    )
    if is_program and not at_pages:
        raise InputError(f'scheme {name!r} is a rayrank.Page, which needs level = "pages"')
    if at_pages and not is_program:
        raise InputError(
            f'scheme {name!r} is not a subclass of rayrank.Page, as level = "pages" needs'
        )
    return load_scheme(wanted, carrier_of(found) if at_pages else found)


def drop_ignored_keys(scenario: Scenario) -> tuple[Scenario, type[Scheme], list[str]]:
    """The scenario without the keys that its scheme has no use for, the scheme, and the notes."""
    scheme = scheme_of(scenario)
    planning.settings_keys(scenario, scheme)  # so that a bad parameter need not wait for the graph
    if scenario.address and scenario.runtime == "sim":
        raise InputError("address: the sim runtime runs in this process, and joins no cluster")
    ignored = planning.ignored_keys(scenario, scheme)
    name = getattr(scenario.scheme, "__name__", scenario.scheme)
    notes = [f"{key} is ignored: the scheme {name} does not use it." for key in ignored]
    defaults = {key: Scenario.model_fields[key].default for key in ignored}
    return scenario.model_copy(update=defaults), scheme, notes


def source_of(scenario: Scenario, scheme: type[Scheme]) -> Source:
    graph, start = scenario.graph, scenario.start
    if graph is None:
        raise InputError("graph: missing")
    if start is None and not scheme.ranks:
        start = "random"  # equal values would agree from the start
    if isinstance(start, str) and start in ("random", "uniform"):
        start = Drawn(scenario.seed if start == "random" else None)
    return Source(
        (generate(graph) if isinstance(graph, str) else None) or graph,
        ReadOptions(**{key: getattr(scenario, key) for key in READING_KEYS}),
        scenario.damping,
        scenario.dangling,
        scenario.personalization,
        start,
        signed_start=not scheme.ranks,
    )


def prepare(
    scenario: Scenario, scheme: type[Scheme], launch: Launch, note: Note
) -> tuple[Loaded, Job]:
    """Load the graph and make the job. Whatever can be refused is refused here."""
    if in_many_files(scenario.graph, scenario.runtime):
        for key in ("reference", "measures"):
            if key in scenario.model_fields_set:
                raise InputError(
                    f"{key}: needs a graph in one file, whose estimates one process can hold"
                )

    def default_groups() -> int:
        return launch.resumed_groups() or planning.default_groups(scenario)

    if scenario.groups is None:
        scenario.check_groups_exist(default_groups())
    grouping = Grouping(scenario.groups, scenario.partition, default_groups)
    graph = load(source_of(scenario, scheme), grouping, launch, note)
    scenario.check_groups_exist(graph.groups)
    if isinstance(scenario, PageScenario):
        from rayrank.experiment.page_planning import make_page_plan
        from rayrank.pages.carrier import program_of
        from rayrank.pages.program import handler_for

        plan = make_page_plan(scenario, scheme, graph)
        handler_for(program_of(plan)[0], scenario.compiled)  # code that cannot be compiled
    else:
        plan = planning.make_plan(scenario, scheme, graph.pages, graph.groups)
    if isinstance(graph, InDriver):
        with calling(scheme, "check_graph"):
            scheme.check_graph(graph.problem.graph)
    yardstick = make_yardstick(scenario, graph, scheme.ranks, note)
    plan = replace(plan, reports_estimates=yardstick is not None)
    return graph, Job(plan, planning.make_world(scenario, plan), yardstick)


@contextmanager
def naming_pages(graph: Loaded) -> Iterator[None]:
    """Put the page's label into a failure that knows only its place."""
    try:
        yield
    except PageError as error:
        raise RunError(error.naming(repr(graph.label_of(error.place)))) from error.__cause__
