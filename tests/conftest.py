import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import ssa

# The tests share compiled models with each other, and leave the user's own cache alone.
os.environ.setdefault("SSA_CACHE", str(Path(__file__).parents[1] / "_build" / "kernels"))
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def example_1():
    return ssa.examples.stabilizing()


@pytest.fixture(scope="session")
def example_2():
    return ssa.examples.optimal()


@pytest.fixture(scope="session")
def example_3():
    return ssa.examples.converter()


@pytest.fixture(scope="session")
def cloud():
    """Near the obstacle of Example 1: some candidates pass, some fail, and some repeat."""
    states = np.random.default_rng(3).normal([7.5, -7.5], 1.0, (20, 2))
    return ssa.Particles(states[[0, 0, *range(20), 4]])


@pytest.fixture(params=["python", "numpy", "compiled"])
def engine(request):
    return request.param


@pytest.fixture
def watch(monkeypatch, capsys):
    """Call it to make the captured standard error a terminal, on which bars appear at once."""

    def start():
        monkeypatch.delenv("SSA_PROGRESS", raising=False)
        monkeypatch.setattr("ssa._support.progress.DELAY", 0)
        monkeypatch.setattr("sys.stderr.isatty", lambda: True)

    return start
