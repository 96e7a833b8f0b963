#!/usr/bin/env python3
"""Several Ray nodes on this machine, on loopback only, for tests and experiments.

eval "$(python clusters/local_cluster.py start --nodes 3)"    # sets RAY_ADDRESS and the token
python clusters/local_cluster.py kill 2                       # as if it had lost power
python clusters/local_cluster.py add
eval "$(python clusters/local_cluster.py stop)"
"""

import argparse
import json
import os
import secrets
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

DEFAULT_FOLDER = Path(f"/tmp/rayrank-nodes-{os.getuid()}")
FOLDER_BYTES_MAX = 34  # Ray's sockets live below it, and their paths are short
START_SECONDS_MAX = 120
VARIABLES = ("RAY_ADDRESS", "RAY_AUTH_TOKEN")


class ClusterError(Exception):
    """The cluster cannot do what was asked."""


class LocalCluster:
    """The nodes recorded in `folder`, which also holds their token and logs. Node 0 is the head."""

    def __init__(self, folder: Path = DEFAULT_FOLDER) -> None:
        self.folder = folder.absolute()
        self._children: list[subprocess.Popen[bytes]] = []

    def start(
        self, nodes: int = 3, *, cpus: int = 1, store_mb: int = 1000, dashboard: bool = False
    ) -> None:
        if len(os.fsencode(self.folder)) > FOLDER_BYTES_MAX:
            raise ClusterError(f"{self.folder}: the path is over {FOLDER_BYTES_MAX} bytes long")
        if self.folder.exists():
            raise ClusterError(f"{self.folder} exists: stop that cluster, or name another --folder")
        self.folder.mkdir(mode=0o700)
        settings = {"cpus": cpus, "store_mb": store_mb, "dashboard": dashboard}
        self._write("cluster.json", {"token": secrets.token_hex(32), **settings})
        # With this file in its home folder, the dashboard asks no cloud's metadata service.
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}")
        try:
            for _ in range(nodes):  # in turn, since each picks its sockets' names by looking
                self.add_node()
        except BaseException:
            self.stop()
            raise

    @property
    def address(self) -> str:
        return str(self._read("ready-0.json")["address"])

    @property
    def environment(self) -> dict[str, str]:
        """The variables with which a driver joins."""
        return dict(
            zip(VARIABLES, (self.address, self._read("cluster.json")["token"]), strict=True)
        )

    def node_id(self, number: int) -> str:
        """Ray's id of a node."""
        return str(self._read(f"ready-{number}.json")["id"])

    def add_node(self, environment: dict[str, str] | None = None, cpus: int | None = None) -> int:
        """Start one more node, perhaps with more variables, and return its number."""
        number = self._started()
        cpus = self._read("cluster.json")["cpus"] if cpus is None else cpus
        variables = {
            **{name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"},
            **dict.fromkeys(("HOME", "TMPDIR", "RAY_TMPDIR"), str(self.folder)),
            "PYTHONUSERBASE": os.environ.get("PYTHONUSERBASE", str(Path.home() / ".local")),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": self._read("cluster.json")["token"],
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # loopback only, on Linux too
            "RAY_worker_niceness": "0",  # at Ray's 15, other jobs on the machine starve workers
            **(environment or {}),
        }
        command = [sys.executable, __file__, "--folder", str(self.folder), "serve", str(number)]
        command += ["--cpus", str(cpus)]
        log = self.folder / f"node-{number}.log"
        with log.open("wb") as out:
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": out}
            child = subprocess.Popen(command, env=variables, start_new_session=True, **streams)
        self._children.append(child)
        born = psutil.Process(child.pid).create_time()
        self._write(f"process-{number}.json", {"pid": child.pid, "born": born})
        deadline = time.monotonic() + START_SECONDS_MAX
        while not (self.folder / f"ready-{number}.json").exists():
            if child.poll() is not None or time.monotonic() > deadline:
                raise ClusterError(f"node {number} did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.05)
        return number

    def processes(self, number: int) -> list[psutil.Process]:
        """A node's processes, parents first; none if it is down."""
        record = self._read(f"process-{number}.json")
        with suppress(psutil.NoSuchProcess):
            root = psutil.Process(record["pid"])
            is_ours = abs(root.create_time() - record["born"]) < 2  # else the id has been reused
            if is_ours and root.status() != psutil.STATUS_ZOMBIE:
                return [root, *root.children(recursive=True)]
        return []

    def live_nodes(self) -> list[int]:
        return [number for number in range(self._started()) if self.processes(number)]

    def kill_node(self, number: int) -> None:
        """Send SIGKILL to every process of a node, with no warning to Ray."""
        for process in self.processes(number):  # so that none starts another meanwhile
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        doomed = self.processes(number)
        for process in doomed:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        for process in doomed:
            with suppress(psutil.NoSuchProcess):
                while process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1:
                    time.sleep(0.01)
        self._children = [child for child in self._children if child.poll() is None]

    def stop(self) -> None:
        """Kill the recorded nodes, and nothing else, and delete the folder."""
        self._read("cluster.json")  # never delete a folder that is not a cluster's
        for number in reversed(range(self._started())):
            self.kill_node(number)
        shutil.rmtree(self.folder)

    def serve(self, number: int, cpus: int) -> None:
        """Be a node. `ray start` will not join a second node that is confined to loopback."""
        try:
            from ray._private.node import Node
            from ray._private.parameter import RayParams
        except ImportError as error:
            raise ClusterError(f"this script does not support this Ray: {error}") from None

        settings, is_head = self._read("cluster.json"), number == 0
        if not settings["dashboard"]:
            Node.start_api_server = lambda *_, **__: None  # type: ignore[method-assign]
        parameters = RayParams(
            gcs_address=None if is_head else self.address,
            num_cpus=cpus,
            object_store_memory=settings["store_mb"] << 20,
            temp_dir=str(self.folder),
            include_dashboard=settings["dashboard"],
            include_log_monitor=settings["dashboard"],
            dashboard_agent_listen_port=0,
            no_monitor=True,
        )
        node = Node(parameters, head=is_head)
        self._write(f"ready-{number}.json", {"address": node.gcs_address, "id": node.node_id})
        while True:
            signal.pause()

    def _started(self) -> int:
        return len(list(self.folder.glob("process-*.json")))

    def _read(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / name).read_text()))
        except FileNotFoundError:
            raise ClusterError(f"{self.folder} has no {name}: no such cluster or node") from None

    def _write(self, name: str, content: dict[str, Any]) -> None:
        unfinished = self.folder / f"{name}.tmp"
        unfinished.write_text(json.dumps(content))
        unfinished.replace(self.folder / name)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER, help="default: %(default)s")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    start = commands.add_parser("start", help="start the nodes and print the variables to set")
    start.add_argument("--nodes", type=int, default=3)
    start.add_argument("--cpus", type=int, default=1, help="of each node")
    start.add_argument("--store-mb", type=int, default=1000, help="each node's object store")
    start.add_argument("--dashboard", action="store_true", help="for `ray job`; needs ray[default]")
    commands.add_parser("env", help="print the variables again")
    add = commands.add_parser("add", help="start one more node and print its number")
    add.add_argument("--cpus", type=int, help="default: as for the other nodes")
    commands.add_parser("kill", help="kill a node; 0 is the head").add_argument("node", type=int)
    commands.add_parser("stop", help="stop all nodes and delete the folder")
    serve = commands.add_parser("serve")
    serve.add_argument("node", type=int)
    serve.add_argument("--cpus", type=int)
    arguments = parser.parse_args()
    if arguments.command == "start" and arguments.nodes < 1:
        parser.error("--nodes must be at least 1")
    return arguments


def main() -> None:
    given = parse_arguments()
    cluster = LocalCluster(given.folder)
    if given.command == "start":
        cluster.start(
            given.nodes, cpus=given.cpus, store_mb=given.store_mb, dashboard=given.dashboard
        )
    if given.command in ("start", "env"):
        for name, value in cluster.environment.items():
            print(f"export {name}={shlex.quote(value)}")
    elif given.command == "add":
        print(cluster.add_node(cpus=given.cpus))
    elif given.command == "kill":
        cluster.kill_node(given.node)
    elif given.command == "serve":
        cluster.serve(given.node, given.cpus)
    else:
        cluster.stop()
        print("unset", *VARIABLES)


if __name__ == "__main__":
    try:
        main()
    except ClusterError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
