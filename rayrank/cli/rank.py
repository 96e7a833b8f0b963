"""`rayrank rank`: rank a graph as fast as possible, to a guaranteed error."""

import math
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from rayrank.cli import options, startup
from rayrank.cli.interrupts import Interrupts
from rayrank.cli.terminal import INTERRUPTED, NOT_CONVERGED, Update, note, print_top, progress
from rayrank.errors import InputError
from rayrank.files.sources import in_many_files, is_sharded
from rayrank.uris import READ_BY_WORKERS, is_uri, refuse_uri, without_secrets

if TYPE_CHECKING:
    import pyarrow as pa

    from rayrank.graph.ranking import Ranking
    from rayrank.solver import Solution

_RAY_FLAGS = ("address", "groups", "partition", "checkpoint", "resume")


@click.command("rank", short_help="Rank a graph as fast as possible, to a guaranteed error.")
@click.argument("graph", type=options.FILE)
@click.option(
    "--tol", default=1e-9, metavar="E", help="Bound on the true L1 error.  [default: 1e-9]"
)
@click.option("--top", default=10, metavar="N", show_default=True, help="How many pages to show.")
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    metavar="FILE",
    help="Write all ranks: .csv, .tsv, .json or .parquet; or, for a graph in many files, "
    "a folder of Parquet parts.",
)
@click.option(
    "--exact-labels",
    is_flag=True,
    help="In CSV and TSV, put no apostrophe before labels that look like formulas.",
)
@options.json_option
@click.option("--start", type=options.FILE, metavar="FILE", help="Start from these earlier ranks.")
@options.graph_options
@click.option(
    "--runtime",
    type=click.Choice(["local", "ray"]),
    help="This process, or Ray actors.  [default: local; ray with --address]",
)
@options.cluster_options
@options.recovery_options
def command(graph: str, **flags: Any) -> None:
    """Rank GRAPH as fast as possible, to a guaranteed error.

    GRAPH is a file in any common format, - for standard input, or a generated graph: example
    or paper:1000. A folder, a pattern or a URI is read in parallel, on Ray.

    \b
    Examples:
      rayrank rank links.csv
      rayrank rank web.txt.gz -o ranks.parquet
      rayrank rank all_inlinks.csv --where Type=Hyperlink --top 20
    """
    cluster = _check(graph, flags)
    watch = _Watch(flags["tol"])
    with ExitStack() as session:  # ranks on a cluster can be read only while Ray is up
        with progress() as watch.update, startup.loading_kernels(), watch.interrupts.caught():
            watch.update(f"Reading {without_secrets(graph)}")
            if cluster is not None and is_sharded(graph):
                ranked = _rank_files(graph, flags, cluster, watch, session)
            else:
                ranked = _rank_in_memory(graph, flags, cluster, watch)
        _show(ranked, flags, watch.interrupts.requested)
    if watch.interrupts.requested or not ranked.solution.converged:
        raise click.exceptions.Exit(INTERRUPTED if watch.interrupts.requested else NOT_CONVERGED)


class _Ranked(NamedTuple):
    solution: "Solution"
    pages: int
    links: int
    fields: dict[str, Any]  # what Ray adds to the JSON
    batches: Callable[[], Iterable["pa.RecordBatch"]]
    top: Callable[[int], "Ranking | pa.Table"]
    in_parts: bool = False  # the groups have written the output


def _rank_in_memory(
    graph: str, flags: dict[str, Any], cluster: dict[str, Any] | None, watch: "_Watch"
) -> _Ranked:
    from rayrank.inputs.problem import make_problem
    from rayrank.rank.api import as_ranking, solve_problem

    problem = make_problem(options.load_graph(graph, flags), note=note, **_settings(flags))
    watch.update("Ranking")
    solution, fields = solve_problem(problem, flags["tol"], cluster, watch)
    ranking = as_ranking(problem.graph, solution)
    batches = cache(lambda: ranking.to_arrow().to_batches())
    return _Ranked(solution, len(ranking), ranking.links, fields, batches, lambda count: ranking)


def _rank_files(
    graph: str, flags: dict[str, Any], cluster: dict[str, Any], watch: "_Watch", session: ExitStack
) -> _Ranked:
    from rayrank.files.rank_files import first_rows
    from rayrank.rank.on_ray import rank_files_on_ray

    folder = flags["output"] if _names_a_folder(flags["output"]) else None
    job = (graph, options.to_read_options(flags), _settings(flags), flags["tol"])
    ranked = session.enter_context(
        rank_files_on_ray(*job, parts_folder=folder, watch=watch, note=note, **cluster)
    )
    return _Ranked(*ranked, lambda count: first_rows(ranked.batches(), count), folder is not None)


def _settings(flags: dict[str, Any]) -> dict[str, Any]:
    given = {name: flags[name] for name in ("damping", "dangling") if flags[name] is not None}
    return {"personalization": flags["personalize"], "start": flags["start"], **given}


def _names_a_folder(output: str | None) -> bool:
    from rayrank.files.rank_files import EXTENSIONS

    if output is None:
        return False
    name = without_secrets(output)
    suffix = Path(name).suffix.lower()
    if name.endswith("/") or suffix not in EXTENSIONS:
        return True
    # By custom a folder of Parquet parts may be named like one Parquet file.
    return suffix == ".parquet" if is_uri(output) else Path(output).is_dir()


def _check(graph: str, flags: dict[str, Any]) -> dict[str, Any] | None:
    """Refuse bad settings before the graph is read. Returns those for Ray, if it is to be used."""
    startup.keep_pandas_out()
    from rayrank.graph.problem import check_damping, check_tol
    from rayrank.rank.api import uses_ray

    if graph.lower().endswith(".toml") and flags["format"] is None:
        name = without_secrets(graph)
        raise InputError(f"{name}: a scenario is for `rayrank run`; `rank` takes a graph")
    check_tol(flags["tol"])
    if flags["damping"] is not None:
        check_damping(flags["damping"])
    options.check_top_and_resume(flags)
    sharded = in_many_files(graph, flags["runtime"])
    inputs = [graph, flags["personalize"], flags["start"]]
    if inputs.count("-") > 1:
        raise InputError("only one of GRAPH, --personalize and --start can be standard input")
    for path in inputs[1:]:
        try:
            if path not in (None, "-") and not (sharded and is_sharded(path)):
                refuse_uri(path, READ_BY_WORKERS)
                Path(path).stat()
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
    if flags["output"] is not None and not (sharded and _names_a_folder(flags["output"])):
        from rayrank.files.rank_files import check_output

        check_output(flags["output"])
        if any(path and _same_file(path, flags["output"]) for path in inputs[:2]):
            raise InputError(f"{flags['output']}: the output would overwrite an input")
    ray_flags = {f"--{name}": flags[name] for name in _RAY_FLAGS}
    if not (sharded or uses_ray(flags["runtime"], ray_flags, flags["address"] is not None)):
        return None
    return {name: flags[name] for name in _RAY_FLAGS if flags[name] is not None}


def _same_file(first: str, second: str) -> bool:
    with suppress(OSError):
        return Path(first).samefile(second)
    return False


def _show(ranked: _Ranked, flags: dict[str, Any], interrupted: bool) -> None:
    """The file comes before standard output, so that a closed pipe cannot cost it."""
    from rayrank.graph.graph import counted
    from rayrank.graph.ranking import format_bound
    from rayrank.rank.api import describe_miss

    solution, fields, path = ranked.solution, ranked.fields, flags["output"]
    if fields:
        note(
            f"{counted(fields['groups'], 'group')} made {counted(fields['steps'], 'sweep')}; "
            f"{fields['cross_share']:.1%} of the links cross groups; "
            f"restarts: {fields['restarts']:,}."
        )
    if interrupted:
        note(f"Interrupted. The L1 error so far is at most {format_bound(solution.error_bound)}.")
    elif solution.converged:
        note(f"Converged: the L1 error is at most {format_bound(solution.error_bound)}.")
    else:
        note(f"Not converged. {describe_miss(solution, flags['tol'])}")

    head: dict[str, Any] = {
        "pages": ranked.pages,
        "links": ranked.links,
        "converged": solution.converged,
    }
    head |= {"error_bound": solution.error_bound, **fields}
    if path and interrupted:
        note(f"{without_secrets(path)} was not written.")
    elif path:
        from rayrank.files.rank_files import write_ranks

        exact = flags["exact_labels"]
        guarded = not ranked.in_parts and write_ranks(
            path, head, ranked.batches(), exact_labels=exact
        )
        note(f"Wrote {without_secrets(path)}.")
        if guarded:
            note(
                f"Labels that a spreadsheet would take for formulas ({guarded:,}) now begin with "
                "an apostrophe. --exact-labels writes them unchanged."
            )
    if flags["as_json"]:
        from rayrank.files.rank_files import write_json

        write_json(sys.stdout, head, ranked.batches())
    else:
        print_top(ranked.top(flags["top"]), flags["top"])


class _Watch:
    """Shows the solver's progress, and asks it to stop after Ctrl-C."""

    update: Update

    def __init__(self, tol: float) -> None:
        self.interrupts = Interrupts()
        self._tol = tol

    def __call__(self, sweeps: int, error: float) -> bool:
        self.interrupts.has_results = True
        if 0 < error < math.inf and self._tol < 1:
            # The error falls exponentially, so its digits measure the way.
            done = min(max(math.log(error) / math.log(self._tol), 0.0), 1.0)
            self.update(f"Ranking: sweep {sweeps:,}, error about {error:.0e}", done, 1.0)
        return self.interrupts.requested
