"""The sections on how soon the command answers."""

import json
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import rayrank
from benchmarks.harness import RAYRANK, Report, Trial, in_turn, median, run_process
from benchmarks.peers import read_links
from benchmarks.reference import make_reference

LIBRARIES = "numba, pyarrow, scipy"
TINY_GRAPH = "1\t2\n2\t3\n2\t4\n3\t2\n3\t4\n4\t1\n4\t2\n4\t3\n"


def help_text(report: Report) -> None:
    """`rayrank --help`, against importing NumPy."""
    ours, imports = in_turn(lambda: run_process(*RAYRANK, "--help").trial(), _importing("numpy"))
    report.timing("rayrank --help", ours)
    report.timing("import numpy", imports)
    report.target("Help: time over importing NumPy", median(ours) / median(imports), "≤", 2)


def tiny(report: Report) -> None:
    """`rayrank rank` on a file of eight links, against importing its libraries."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tiny.tsv"
        path.write_text(TINY_GRAPH)
        command = (*RAYRANK, "rank", path)
        # An install keeps its own kernels, so only a copy without them has to compile.
        copy, kernels = Path(folder) / "rayrank", shutil.ignore_patterns("kernels")
        shutil.copytree(rayrank.__path__[0], copy, ignore=kernels)
        first = run_process(*command, env={"PYTHONPATH": folder, "PYTHONSAFEPATH": "1"})
        report.timing("first run, compiling", [first.trial()])
        result = json.loads(run_process(*command, "--json").stdout)
        error = make_reference(read_links(str(path))).check_json("rayrank", result)
        ours, imports = in_turn(lambda: run_process(*command).trial(error), _importing(LIBRARIES))
    report.timing("rayrank rank", ours)
    report.timing(f"import {LIBRARIES}", imports)
    name = "Tiny file: time over importing Numba, PyArrow and SciPy"
    report.target(name, median(ours) / median(imports), "≤", 1.5)
    says = "compiling" in first.stderr.lower()
    report.verdict("A first run says that it is compiling", "yes" if says else "no", "yes", says)


def _importing(modules: str) -> Callable[[], Trial]:
    return lambda: run_process(sys.executable, "-c", f"import {modules}").trial()
