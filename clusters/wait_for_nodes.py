#!/usr/bin/env python3
"""Wait until a Ray cluster has so many nodes, counting the head. Run it on one of them.

`ray up` returns once the head is up, and a run uses only the nodes that are there when it starts.
"""

import argparse
import sys
import time

import ray


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nodes", type=int)
    parser.add_argument("--seconds", type=float, default=900, help="default: %(default)s")
    given = parser.parse_args()
    ray.init("auto", logging_level="error")
    deadline, said = time.monotonic() + given.seconds, 0
    while True:
        alive = sum(node["Alive"] for node in ray.nodes())
        if alive != said:
            print(f"{alive} of {given.nodes} nodes are up.", flush=True)
            said = alive
        if alive >= given.nodes:
            return
        if time.monotonic() >= deadline:
            sys.exit(f"Gave up after {given.seconds:g} s.")
        time.sleep(2)


if __name__ == "__main__":
    main()
