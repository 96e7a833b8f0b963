"""`rayrank rank`: rank a graph as fast as possible, to a guaranteed error."""

import math
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rayrank.cli import options, startup
from rayrank.cli.terminal import INTERRUPTED, NOT_CONVERGED, Update, note, print_top, progress
from rayrank.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

    from rayrank.graph.problem import Problem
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
    help="Write all ranks: .csv, .tsv, .json or .parquet.",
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
@click.option(
    "--checkpoint",
    type=click.Path(file_okay=False, readable=False),
    metavar="DIR",
    help="Keep the state of a run on Ray in this folder.",
)
@click.option("--resume", is_flag=True, help="Carry on from the --checkpoint folder.")
def command(graph: str, **flags: Any) -> None:
    """Rank GRAPH as fast as possible, to a guaranteed error.

    GRAPH is a file in any common format, - for standard input, or a generated graph: example
    or paper:1000.

    \b
    Examples:
      rayrank rank links.csv
      rayrank rank web.txt.gz -o ranks.parquet
      rayrank rank all_inlinks.csv --where Type=Hyperlink --top 20
    """
    on_ray = _check(graph, flags)
    from rayrank.api import as_ranking, describe_miss
    from rayrank.graph.ranking import format_bound

    with progress() as update, startup.announce_compiling():
        update(f"Reading {graph}")
        startup.keep_blas_out()
        problem = _load_problem(graph, flags)
        update("Ranking")
        watch = _Watch(update, flags["tol"])
        with watch.catching_interrupts():
            solution, extra = _solve(problem, flags, on_ray, watch)
    ranking = as_ranking(problem.graph, solution)
    head = {
        "pages": len(ranking),
        "links": ranking.links,
        "converged": ranking.converged,
        "error_bound": ranking.error_bound,
        **extra,
    }
    if watch.interrupted:
        note(f"Interrupted. The L1 error so far is at most {format_bound(solution.error_bound)}.")
    elif solution.converged:
        note(f"Converged: the L1 error is at most {format_bound(solution.error_bound)}.")
    else:
        note(f"Not converged. {describe_miss(solution, flags['tol'])}")
    if flags["output"] or flags["as_json"]:
        _write(head, ranking.to_arrow().to_batches, flags, watch.interrupted)
    if not flags["as_json"]:
        print_top(ranking, flags["top"])
    if watch.interrupted or not solution.converged:
        raise click.exceptions.Exit(INTERRUPTED if watch.interrupted else NOT_CONVERGED)


def _check(graph: str, flags: dict[str, Any]) -> bool:
    """Refuse bad settings before the graph is read. Returns whether to rank on Ray."""
    startup.keep_pandas_out()
    from rayrank.api import uses_ray
    from rayrank.graph.problem import check_damping, check_tol

    check_tol(flags["tol"])
    if flags["damping"] is not None:
        check_damping(flags["damping"])
    if flags["top"] < 0:
        raise InputError(f"--top must be 0 or more, not {flags['top']}")
    if flags["resume"] and flags["checkpoint"] is None:
        raise InputError("--resume needs the folder to resume from: add --checkpoint DIR")
    inputs = [graph, flags["personalize"], flags["start"]]
    if inputs.count("-") > 1:
        raise InputError("only one of GRAPH, --personalize and --start can be standard input")
    for path in inputs[1:]:
        try:
            if path not in (None, "-"):
                Path(path).stat()
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
    if flags["output"] is not None:
        from rayrank.graph.rank_files import check_output

        check_output(flags["output"])
        if any(path and _same_file(path, flags["output"]) for path in inputs[:2]):
            raise InputError(f"{flags['output']}: the output would overwrite an input")
    ray_flags = {f"--{name}": flags[name] for name in _RAY_FLAGS}
    return uses_ray(flags["runtime"], ray_flags, flags["address"] is not None)


def _same_file(first: str, second: str) -> bool:
    with suppress(OSError):
        return Path(first).samefile(second)
    return False


def _load_problem(graph: str, flags: dict[str, Any]) -> "Problem":
    from rayrank.graph.problem import make_problem

    given = {name: flags[name] for name in ("damping", "dangling") if flags[name] is not None}
    return make_problem(
        options.load_graph(graph, flags),
        personalization=flags["personalize"],
        start=flags["start"],
        note=note,
        **given,
    )


def _solve(
    problem: "Problem", flags: dict[str, Any], on_ray: bool, watch: "_Watch"
) -> tuple["Solution", dict[str, Any]]:
    if on_ray:
        from rayrank.experiment.cluster_rank import rank_on_ray

        given = {name: flags[name] for name in _RAY_FLAGS if flags[name] is not None}
        return rank_on_ray(problem, flags["tol"], watch=watch, **given)
    from rayrank.solver import solve

    return solve(problem, flags["tol"], watch=watch), {}


def _write(
    head: dict[str, Any],
    batches: Callable[[], Iterable["pa.RecordBatch"]],
    flags: dict[str, Any],
    interrupted: bool,
) -> None:
    """The file comes first, so that a closed pipe cannot cost it."""
    from rayrank.graph.rank_files import write_json, write_ranks

    path = flags["output"]
    if path and interrupted:
        note(f"{path} was not written.")
    elif path:
        guarded = write_ranks(path, head, batches(), exact_labels=flags["exact_labels"])
        note(f"Wrote {path}.")
        if guarded:
            note(
                f"Labels that a spreadsheet would take for formulas ({guarded:,}) now begin with "
                "an apostrophe. --exact-labels writes them unchanged."
            )
    if flags["as_json"]:
        write_json(sys.stdout, head, batches())


class _Watch:
    """Shows the solver's progress, and asks it to stop after Ctrl-C."""

    def __init__(self, update: Update, tol: float) -> None:
        self.interrupted = False
        self._update = update
        self._tol = tol
        self._has_ranks = False

    def __call__(self, sweeps: int, error: float) -> bool:
        self._has_ranks = True
        if 0 < error < math.inf and self._tol < 1:
            # The error falls exponentially, so its digits measure the way.
            done = min(max(math.log(error) / math.log(self._tol), 0.0), 1.0)
            self._update(f"Ranking: sweep {sweeps:,}, error about {error:.0e}", done, 1.0)
        return self.interrupted

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Ctrl-C ends the command at once only if there are no ranks yet, or if it is repeated."""
        usual = signal.getsignal(signal.SIGINT)
        if usual in (signal.SIG_IGN, None) or threading.current_thread() != threading.main_thread():
            yield
            return
        signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)

    def _interrupt(self, *_: Any) -> None:
        patient = self._has_ranks and not self.interrupted
        self.interrupted = True
        if not patient:
            raise KeyboardInterrupt
