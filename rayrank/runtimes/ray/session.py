"""Get a Ray to run on: the program's own, a cluster that the user names, or a private one.

Ray has no public switch for several things that a quiet, private start needs, so this module
replaces a few of its internals, and puts each back when the session ends.
"""

import logging
import os
import secrets
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from rayrank.runtimes.ray.nodes import (
    Node,
    check_cluster,
    check_workers,
    explain_refusal,
    is_loopback,
    live_nodes,
)

__all__ = ["Node", "live_nodes", "ray_session"]

_TEMP_PATH_BYTES_MAX = 38  # Ray adds about 68 to it, and a socket's path holds 103 to 107
_EXIT_SECONDS_MAX = 5.0
_QUIET: dict[str, Any] = {"configure_logging": False, "log_to_driver": False}
_PRIVATE_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, it chooses loopback on Linux too
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_AUTH_MODE": "token",
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    # Settings meant for some other Ray.
    "RAY_ADDRESS": None,
    "RAY_AUTH_TOKEN_PATH": None,
    "RAY_GCS_SERVER_PORT": None,
    "RAY_REDIS_ADDRESS": None,
}

_log = logging.getLogger(__name__)
_owned = threading.Event()  # set while a session of ours holds the connection


@contextmanager
def ray_session(address: str | None = None) -> Iterator[None]:
    """Have Ray ready inside the block. Blocks may nest.

    A Ray that is already initialised is used as it is. Otherwise the cluster at `address` or
    `RAY_ADDRESS` is joined and later left running. With neither, a private Ray is started on
    loopback, and nothing of it remains afterwards.
    """
    environment = dict(os.environ)  # even importing Ray changes it
    import ray

    if ray.is_initialized():
        if not _owned.is_set() and len(nodes := live_nodes()) > 1:
            check_workers(nodes)
        yield
        return
    address = address or os.environ.get("RAY_ADDRESS")
    with ExitStack() as undo:
        undo.callback(_restore_environment, environment)
        on_sigterm = signal.getsignal(signal.SIGTERM)
        _protect_process(undo)
        if address and address != "local":
            _join(address, undo)
        else:
            _start(undo)
        undo.enter_context(_ending_on_sigterm(on_sigterm))
        _owned.set()
        undo.callback(_owned.clear)
        yield


def _protect_process(undo: ExitStack) -> None:
    """Keep Ray's warnings off standard output, and its other changes from outliving it."""
    from ray._private import worker

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if (handler := signal.getsignal(number)) is not None:
                undo.callback(signal.signal, number, handler)
    _replace(undo, worker, "print_to_stdstream", _log_lines)
    logger = logging.getLogger("ray")
    _replace(undo, logger, "handlers", [])
    undo.callback(logger.setLevel, logger.level)
    logger.setLevel(logging.CRITICAL)


@contextmanager
def _ending_on_sigterm(programs_handler: Any) -> Iterator[None]:
    """Take SIGTERM back from Ray: for the program's handler, or to clean up and exit with 143."""
    statuses = []

    def end(number: int, _: Any) -> None:
        statuses.append(128 + number)
        sys.exit(128 + number)

    if threading.current_thread() is threading.main_thread() and programs_handler is not None:
        signal.signal(
            signal.SIGTERM, end if programs_handler == signal.SIG_DFL else programs_handler
        )
    try:
        yield
    finally:
        if statuses:  # a call into Ray that was under way changes the status
            sys.exit(statuses[0])


def _log_lines(data: dict[str, Any], *_: Any, **__: Any) -> None:
    _log.debug("Ray: %s", "\n".join(data["lines"]))


def _replace(undo: ExitStack, owner: Any, name: str, value: Any) -> None:
    undo.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _restore_environment(saved: dict[str, str]) -> None:
    for name in {*os.environ, *saved}:
        if name.startswith("RAY_") or name == "PYTHONBREAKPOINT":
            _set_variable(name, saved.get(name))
    _reload_settings()


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value


def _reload_settings() -> None:
    """Ray's core reads its variables and its token once, and would keep them for the next Ray."""
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()


def _join(address: str, undo: ExitStack) -> None:
    import ray
    from ray._private import ray_constants

    _reload_settings()
    if is_loopback(address):  # or Ray would swap it for this machine's outward address
        _replace(undo, ray_constants, "ENABLE_RAY_CLUSTER", False)
    address = check_cluster(address)
    undo.callback(ray.shutdown)
    try:
        ray.init(address, **_QUIET)
    except (ConnectionError, RuntimeError) as error:
        raise explain_refusal(address, error) from None
    check_workers(live_nodes())


def _start(undo: ExitStack) -> None:
    import ray
    from ray._private import node, ray_constants

    folder = _short_temp_folder()
    undo.callback(shutil.rmtree, folder, ignore_errors=True)
    for name, value in {**_PRIVATE_ENVIRONMENT, "RAY_AUTH_TOKEN": secrets.token_hex(32)}.items():
        _set_variable(name, value)
    _reload_settings()
    _replace(undo, ray_constants, "ENABLE_RAY_CLUSTER", False)
    _replace(undo, ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)
    # The API server would query cloud metadata addresses. The other two only cost time.
    for starter in ("start_api_server", "start_monitor", "start_log_monitor"):
        _replace(undo, node.Node, starter, lambda *_, **__: None)
    _replace(undo, node.Node, "kill_all_processes", lambda *_, **__: _kill_processes(folder))
    undo.callback(_stop, folder)
    # Workers put each of these first in turn, so the last one here wins.
    paths = [str(Path(path).absolute()) for path in reversed(sys.path)]
    ray.init(
        "local",
        include_dashboard=False,
        job_config=ray.job_config.JobConfig(_py_driver_sys_path=paths),
        _temp_dir=folder,
        **_QUIET,
    )


def _short_temp_folder() -> str:
    folder = tempfile.mkdtemp(prefix="rayrank-", dir=_existing(os.environ.get("RAY_TMPDIR")))
    if len(os.fsencode(folder)) > _TEMP_PATH_BYTES_MAX and _existing("/tmp"):
        Path(folder).rmdir()
        folder = tempfile.mkdtemp(prefix="rayrank-", dir="/tmp")
    return folder


def _existing(folder: str | None) -> str | None:
    return folder if folder and Path(folder).is_dir() else None


def _stop(folder: str) -> None:
    import ray

    try:
        ray.shutdown()
    finally:  # also after a start that was interrupted, of which Ray keeps no record
        _kill_processes(folder)


def _kill_processes(folder: str) -> None:
    """Kill the children of this process that serve the Ray in `folder`, and all of theirs."""
    import psutil

    doomed = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(folder in argument for argument in child.cmdline()):
                child.suspend()  # so that it starts no worker after the list is made
                doomed += [child, *child.children(recursive=True)]
    for process in doomed:
        with suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + _EXIT_SECONDS_MAX
    for process in doomed:
        with suppress(psutil.Error):
            while time.monotonic() < deadline and (
                process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
            ):
                time.sleep(0.002)
            process.wait(0)
