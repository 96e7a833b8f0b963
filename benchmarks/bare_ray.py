"""The least that a program with Ray actors can do: start some, hear from each, and stop.

    python -m benchmarks.bare_ray ACTORS

Like rayrank's own Ray, this one stays on loopback and starts no API server.
"""

import os
import secrets
import sys
import tempfile
from typing import Any


class Idle:
    def answer(self) -> int:
        return os.getpid()


def main(count: int) -> None:
    os.environ.update(
        RAY_USAGE_STATS_ENABLED="0",
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
        RAY_AUTH_MODE="token",
        RAY_AUTH_TOKEN=secrets.token_hex(32),
    )
    import ray
    from ray._private.node import Node

    # The API server would query cloud metadata addresses.
    Node.start_api_server = lambda *_, **__: None  # type: ignore[method-assign]
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        try:
            ray.init("local", include_dashboard=False, log_to_driver=False, _temp_dir=folder)
            actor_class: Any = ray.remote(num_cpus=0)(Idle)
            actors = [actor_class.remote() for _ in range(count)]
            if len(set(ray.get([actor.answer.remote() for actor in actors]))) != count:
                sys.exit("the actors did not each get a process")
        finally:
            ray.shutdown()


if __name__ == "__main__":
    main(int(sys.argv[1]))
