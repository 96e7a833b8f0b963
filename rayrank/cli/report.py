"""`rayrank report`: draw the report of a stored run or sweep again."""

import json

import click

from rayrank.cli.options import FILE, json_option
from rayrank.cli.terminal import safe


@click.command("report")
@click.argument("directory", metavar="DIR", type=FILE)
@json_option
def command(directory: str, as_json: bool) -> None:
    """Draw the report of a stored run or sweep again.

    DIR is a folder that --out wrote. The report is DIR/report.html, whose path is printed.
    """
    from rayrank.report import write_report
    from rayrank.results.store import kind_of

    path = write_report(directory)
    print(json.dumps({"kind": kind_of(directory), "report": str(path)}) if as_json else safe(path))
