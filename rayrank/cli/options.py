"""The flags that `rank` and `run` share, and reading the graph that they describe.

Every flag defaults to None or False, so that a command can tell what was given.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import click

from rayrank.errors import InputError

if TYPE_CHECKING:
    from rayrank.files.readers import ReadOptions

_Command = TypeVar("_Command", bound=Callable[..., Any])

READ_FLAGS = ("format", "undirected", "unweighted", "source", "target", "weight", "where")


class _Path(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == "":  # an unset shell variable must not stand for the working folder
            self.fail("the name is empty", param, ctx)
        return super().convert(value, param, ctx)


FILE = _Path(readable=False)  # completes as a path; whoever opens it explains what is wrong


def stack(*options: Callable[[Any], Any]) -> Callable[[_Command], _Command]:
    """One decorator from several, which appear in the help in this order."""

    def decorate(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _conditions(ctx: click.Context, _: Any, given: tuple[str, ...]) -> dict[str, str] | None:
    conditions: dict[str, str] = {}
    for condition in () if ctx.resilient_parsing else given:
        column, equals, value = condition.partition("=")
        if not equals:
            raise click.BadParameter(f"write COL=VALUE, not {condition!r}")
        if conditions.setdefault(column, value) != value:
            raise click.BadParameter(f"no row can have two values in the column {column!r}")
    return conditions or None


def _format_names(ctx: click.Context, _: Any, typed: str) -> list[str]:
    from rayrank.files.readers import FORMATS

    return [name for name in FORMATS if name.startswith(typed)]


def _group_count(ctx: click.Context, _: Any, given: str | None) -> int | str | None:
    if given is None or given == "pages" or ctx.resilient_parsing:
        return given
    if not (given.isascii() and given.isdigit() and len(given) < 19 and int(given) > 0):
        raise click.BadParameter(f"write a number above 0, or 'pages', not {given!r}")
    return int(given)


problem_options = stack(
    click.option(
        "--damping", type=float, metavar="D", help="Chance of following a link.  [default: 0.85]"
    ),
    click.option(
        "--dangling",
        type=click.Choice(["teleport", "backlinks"]),
        help="What a page without out-links does.  [default: teleport]",
    ),
    click.option(
        "--personalize",
        type=FILE,
        metavar="FILE",
        help="Teleport only to these pages: a page and an optional weight on each line.",
    ),
)

read_options = stack(
    click.option(
        "--format",
        metavar="NAME",
        shell_complete=_format_names,
        help="The graph's format, if it is not detected rightly.",
    ),
    click.option("--undirected", is_flag=True, help="Let every link go both ways."),
    click.option("--unweighted", is_flag=True, help="Ignore the weights."),
    click.option("--source", metavar="COL", help="The column that links come from."),
    click.option("--target", metavar="COL", help="The column that links go to."),
    click.option("--weight", metavar="COL", help="The column of weights."),
    click.option(
        "--where",
        metavar="COL=VALUE",
        multiple=True,
        callback=_conditions,
        help="Read only the rows with this value. Repeat it for more columns.",
    ),
)

graph_options = stack(problem_options, read_options)

cluster_options = stack(
    click.option("--address", metavar="ADDR", help="The Ray cluster to join."),
    click.option(
        "--groups",
        metavar="N|pages",
        callback=_group_count,
        help="How many actors share the pages.  [default: by the cluster]",
    ),
    click.option(
        "--partition",
        type=click.Choice(["blocks", "hash", "locality"]),
        help="How pages are assigned to groups.  [default: blocks]",
    ),
)

recovery_options = stack(
    click.option(
        "--checkpoint",
        type=_Path(file_okay=False, readable=False),
        metavar="DIR",
        help="Keep the state of a run on Ray in this folder.",
    ),
    click.option("--resume", is_flag=True, help="Carry on from the --checkpoint folder."),
)

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON value on standard output."
)


def check_top_and_resume(flags: Mapping[str, Any]) -> None:
    if flags["top"] < 0:
        raise InputError(f"--top must be 0 or more, not {flags['top']}")
    if flags["resume"] and flags["checkpoint"] is None:
        raise InputError("--resume needs the folder to resume from: add --checkpoint DIR")


def to_read_options(flags: Mapping[str, Any]) -> "ReadOptions":
    """The values of `read_options` among a command's `flags`, for the readers."""
    from rayrank.files.readers import ReadOptions

    return ReadOptions(**{name: flags[name] for name in READ_FLAGS if flags.get(name)})
