"""Measure rayrank against its targets and its peers, and check every answer.

The exit status is 1 if a command failed or an answer was wrong. A missed target is only marked.
"""

import argparse
import compileall
import os
import platform
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import metadata
from pathlib import Path

import psutil

import rayrank
from benchmarks import emulation, graphs, ranking, startup
from benchmarks.harness import Failed, Report, Skipped
from benchmarks.peers import PEERS

ON_EACH_GRAPH = {
    "in-memory": ranking.in_memory,
    "process": ranking.whole_process,
    "memory": ranking.memory,
}
AT_A_SCALE = {"scaling": ranking.scaling, "ray": ranking.on_ray}
FIXED = {
    "paper": emulation.paper,
    "single": emulation.single,
    "demo": emulation.demo,
    "sim-memory": emulation.sim_memory,
    "help": startup.help_text,
    "tiny": startup.tiny,
    "huge": ranking.huge,
}
SECTIONS: dict[str, Callable[..., None]] = {**ON_EACH_GRAPH, **AT_A_SCALE, **FIXED}


def parse_arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name:<11} {section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"sections:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("files", nargs="*", type=Path, metavar="FILE", help="graphs in place of the usual three")
    add("--only", metavar="A,B", help="sections to run (default: all but huge; for FILE, three)")
    add("--scale", type=int, default=20, metavar="N", help="generate 2^N pages (default: 20)")
    arguments = parser.parse_args()

    usual = ON_EACH_GRAPH if arguments.files else [name for name in SECTIONS if name != "huge"]
    arguments.sections = arguments.only.split(",") if arguments.only else list(usual)
    for name in arguments.sections:
        if name not in SECTIONS:
            parser.error(f"there is no section {name!r}; choose from {', '.join(SECTIONS)}")
    for path in arguments.files:
        if not path.is_file():
            parser.error(f"{path}: no such file")
    return arguments


def describe_machine() -> str:
    versions = [f"Python {platform.python_version()}", f"rayrank {rayrank.__version__}"]
    for name in ("numba", "ray", *PEERS):
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = f"{psutil.virtual_memory().total / 1e9:.0f} GB"
    return (
        f"{platform.system()} {platform.machine()}, {cores} cores, {memory}\n{', '.join(versions)}"
    )


def find_graphs(report: Report, files: list[Path], scale: int) -> list[graphs.GraphFile]:
    if files:
        return [graphs.given(path.resolve()) for path in files]
    found = []
    makers = [partial(graphs.generated, kind, scale) for kind in ("web", "rmat")]
    for make in (partial(graphs.cnr_2000), *makers):
        try:
            found.append(make())
        except Skipped as reason:
            report.note(f"A graph is skipped: {reason}.")
    if not found:
        raise Skipped("there is no graph; name a file")
    return found


def main() -> int:
    arguments, report = parse_arguments(), Report()
    print(describe_machine())
    compileall.compile_dir(rayrank.__path__[0], quiet=1)  # as installing a wheel does
    chosen_graphs = cache(lambda: find_graphs(report, arguments.files, arguments.scale))
    for name in arguments.sections:
        section = SECTIONS[name]
        report.heading(f"{name}: {section.__doc__}")
        try:
            if name in ON_EACH_GRAPH:
                section(report, chosen_graphs())
            elif name in AT_A_SCALE:
                section(report, arguments.scale)
            else:
                section(report)
        except Skipped as reason:
            report.note(f"Skipped: {reason}.")
        except (Failed, rayrank.InputError, rayrank.RunError) as error:
            report.note(f"FAILED: {error}")
            report.failures.append(f"The section {name} FAILED.")
    report.heading("Summary")
    for line in report.verdicts + report.failures:
        report.note(line)
    return 1 if report.failures else 0


if __name__ == "__main__":
    sys.exit(main())
