"""Cores and free memory under a container's limits, from made-up control groups."""

import os

import psutil
import pytest

from rayrank import machine

MB = 10**6
STAT = f"anon {50 * MB}\ninactive_file {20 * MB}\nactive_file {10 * MB}\n"
LAYOUTS = {
    "a container, version 2": (
        "0::/",
        {"cpu.max": "250000 100000", "memory.max": 100 * MB, "memory.current": 80 * MB}
        | {"memory.stat": STAT},
    ),
    "limits on a group above": (
        "0::/pod/job",
        {"pod/job/cpu.max": "max 100000", "pod/job/memory.max": "max", "pod/job/memory.current": 1}
        | {"pod/cpu.max": "300000 100000", "pod/memory.max": 90 * MB}
        | {"pod/memory.current": 40 * MB},
    ),
    "a container, version 1": (
        "5:memory:/docker/ab\n3:cpu,cpuacct:/docker/ab",
        {"cpu/cpu.cfs_quota_us": 150000, "cpu/cpu.cfs_period_us": 50000}
        | {"memory/memory.limit_in_bytes": 100 * MB, "memory/memory.usage_in_bytes": 70 * MB}
        | {"memory/memory.stat": f"inactive_file 1\ntotal_inactive_file {20 * MB}"},
    ),
}


@pytest.fixture
def confine(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    memory = psutil.virtual_memory()._replace(available=900 * MB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)

    def write(membership, files):
        for name, content in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return write


@pytest.mark.parametrize("layout", LAYOUTS)
def test_limits_count(confine, layout):
    confine(*LAYOUTS[layout])
    assert (machine.cores(), machine.free_memory()) == (3, 50 * MB)


def test_without_limits_the_machine_counts(confine):
    assert (machine.cores(), machine.free_memory()) == (64, 900 * MB)
    confine("3:cpu:/\n0::/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000})
    assert (machine.cores(), machine.free_memory()) == (64, 900 * MB)
