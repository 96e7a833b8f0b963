"""The HTML report of a stored run or sweep, and the paper's figures."""

import os
from pathlib import Path

__all__ = ["write_report"]


def write_report(directory: str | os.PathLike[str]) -> Path:
    """Draw `report.html` in the folder of a stored run or sweep, and return its path.

    A run with termination and a reference also gets the paper's three figures as PNG files.
    """
    from rayrank.report.drawing import chart_style
    from rayrank.report.run_page import run_files
    from rayrank.report.sweep_page import sweep_files
    from rayrank.results import store

    source = store.fingerprint(directory)
    with chart_style():
        if store.kind_of(directory) == "sweep":
            files = sweep_files(Path(directory))
        else:
            files = run_files(store.load_run(directory))
    store.add_files(directory, files, made_from=source)
    return Path(directory, store.REPORT)
