"""A cluster's nodes: which are alive, and whether rayrank can run on them."""

import socket
import threading
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from rayrank.errors import InputError

_PROBE_SECONDS = 3.0
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_HEAD_SECONDS = 8.0
_WORKER_SECONDS = 15.0
_LIBRARIES = ("msgpack", "numba", "numpy", "psutil", "pyarrow", "pydantic", "scipy")
_ADDRESS_HINT = "Give the head node's HOST:PORT, as `ray start --head` printed it (often port 6379)"
_JOB_HINT = "Run rayrank on a node of the cluster, or send it there with `ray job submit`"


class Node(NamedTuple):
    id: str
    cpus: float
    memory_bytes: int  # for tasks and actors, beside the object store


def live_nodes(among: Collection[str] | None = None) -> list[Node]:
    """The nodes that can take work, by id. Those without CPUs count only if none has any.

    Ray lists a lost node as alive for up to a minute, so each one must also answer on its port.
    `among` limits the question to some nodes, and so spares the wait for those known to be lost.
    """
    import ray

    alive = [entry for entry in ray.nodes() if entry["Alive"]]
    listed = [entry for entry in alive if among is None or entry["NodeID"] in among]
    if listed and len(alive) > 1:
        ports = [(entry["NodeManagerAddress"], entry["NodeManagerPort"]) for entry in listed]
        with ThreadPoolExecutor(min(len(ports), 64)) as pool:
            answers = list(pool.map(_speaks, ports))
        if any(answers) or among is not None:  # else the trouble is on this side
            listed = [entry for entry, up in zip(listed, answers, strict=True) if up]
    nodes = sorted(
        Node(entry["NodeID"], entry["Resources"].get("CPU", 0.0), _memory_bytes(entry))
        for entry in listed
    )
    return [node for node in nodes if node.cpus > 0] or nodes


def _memory_bytes(entry: dict[str, Any]) -> int:
    return int(entry["Resources"].get("memory", 0))


def _answers(port: tuple[str, int]) -> bool:
    try:
        socket.create_connection(port, _PROBE_SECONDS).close()
    except OSError:
        return False
    return True


def _speaks(port: tuple[str, int]) -> bool:
    """A frozen node's kernel still takes connections, so wait for its gRPC server to react."""
    try:
        with socket.create_connection(port, _PROBE_SECONDS) as connection:
            connection.sendall(_HTTP2_GREETING)
            with suppress(ConnectionResetError):  # as a server that expects TLS may
                connection.recv(1)
    except OSError:
        return False
    return True


def is_loopback(address: str) -> bool:
    return address.startswith(("127.0.0.1:", "localhost:", "[::1]:"))


def check_cluster(address: str) -> str:
    """The HOST:PORT of a cluster that will take this driver. Ray itself would retry for minutes."""
    if "://" in address:
        raise InputError(f"address {address!r} is a URL. {_ADDRESS_HINT}. {_JOB_HINT}")
    try:
        address, nodes = _within(_HEAD_SECONDS, lambda: _ask_head(address))
    except Exception as error:
        raise explain_refusal(address, error) from None
    if not any(Path(node.raylet_socket_name).exists() for node in nodes):
        raise InputError(f"this machine is no node of the Ray cluster at {address}. {_JOB_HINT}")
    return address


def _ask_head(address: str) -> tuple[str, list[Any]]:
    from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled
    from ray._private.services import canonicalize_bootstrap_address
    from ray._raylet import GcsClient  # type: ignore[attr-defined]

    address = canonicalize_bootstrap_address(address) or address
    host, _, port = address.rpartition(":")
    if not 0 < int(port) < 65536 or not _answers((host.strip("[]"), int(port))):
        raise ConnectionError(address)
    ensure_token_if_auth_enabled(create_token_if_missing=False)
    return address, list(GcsClient(address=address).get_all_node_info(_HEAD_SECONDS).values())


def _within(seconds: float, call: Callable[[], Any]) -> Any:
    """The result of a call that has no time limit of its own."""
    outcome: Future[Any] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return outcome.result(seconds)


def explain_refusal(address: str, error: Exception) -> InputError:
    from ray.exceptions import AuthenticationError

    if isinstance(error, AuthenticationError):
        return InputError(
            f"the token for the Ray cluster at {address} is missing or wrong. Set RAY_AUTH_TOKEN "
            "to what `ray get-auth-token` prints on the head node, or put it in ~/.ray/auth_token"
        )
    if "Version mismatch" in str(error):
        return InputError(
            f"the cluster at {address} needs the same Ray and Python here. "
            + " ".join(str(error).split())
        )
    return InputError(f"no Ray cluster answers at address {address!r}. {_ADDRESS_HINT}")


def check_workers(nodes: list[Node]) -> None:
    """Refuse a cluster whose workers lack our packages. A node too busy to answer is let pass."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    def versions(libraries: tuple[str, ...]) -> dict[str, str | None]:
        # Nested, so that it travels by value to workers that cannot import rayrank.
        from importlib import import_module, metadata, util

        found: dict[str, str | None] = dict.fromkeys(("rayrank", *libraries))
        for name in found:
            try:
                if name == "rayrank":
                    found[name] = import_module("rayrank._version").__version__
                elif util.find_spec(name):
                    found[name] = ".".join(metadata.version(name).split(".")[:2])
            except ImportError:
                continue
        return found

    task = ray.remote(num_cpus=0, max_retries=0)(versions)
    asked = {
        task.options(
            scheduling_strategy=NodeAffinitySchedulingStrategy(node.id, soft=False)
        ).remote(_LIBRARIES): node
        for node in nodes
    }
    ours = versions(_LIBRARIES)
    answered, silent = ray.wait(list(asked), num_returns=len(asked), timeout=_WORKER_SECONDS)
    for ref in silent:
        ray.cancel(ref)
    for ref in answered:
        try:
            theirs = ray.get(ref)
        except ray.exceptions.RuntimeEnvSetupError as error:
            raise InputError(f"the job's runtime environment cannot be set up: {error}") from None
        except ray.exceptions.RayError:
            continue  # a node lost just now is for recovery to deal with
        _compare(ours, theirs, asked[ref])


def _compare(ours: dict[str, str | None], theirs: dict[str, str | None], node: Node) -> None:
    import ray

    wrong = [name for name, version in ours.items() if version and theirs[name] != version]
    if wrong:
        host = next(entry for entry in ray.nodes() if entry["NodeID"] == node.id)
        has = ", ".join(f"{n} {theirs[n]}" if theirs[n] else f"no {n}" for n in wrong)
        needs = " ".join(f"'{name}=={ours[name]}.*'" for name in wrong)
        raise InputError(
            f"the workers on node {host['NodeManagerAddress']} ({node.id[:8]}) have {has}, unlike "
            f"this machine. Install the same on every node (pip install {needs}), or name it in "
            "the job's runtime environment"
        )
