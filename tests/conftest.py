from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of public graphs and reference answers that sits beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public test data is absent: expected ../shared/data beside the checkout")
    return SHARED


@pytest.fixture(scope="session")
def graphs(shared):
    return shared / "data" / "graphs"


@pytest.fixture(scope="session")
def shared_ray():
    """One local Ray for all tests that run actors in this process."""
    from rayrank.runtimes.ray.session import ray_session

    with ray_session():
        yield
