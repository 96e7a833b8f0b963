import pytest

from rayrank.solver import driver


@pytest.fixture
def use_threads(monkeypatch):
    """Set the number of threads, whatever the size of the graph and of the machine."""
    return lambda count: monkeypatch.setattr(driver, "threads_for", lambda pages, links: count)
