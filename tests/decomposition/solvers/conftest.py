import numpy as np
import pytest

from tomopy_mect.decomposition.solvers import debiased, safeguarded
from tomopy_mect.decomposition.solvers.anchor import ANCHORED
from tomopy_mect.decomposition.solvers.precise import Precise
from tomopy_mect.decomposition.solvers.tuned import Stage


@pytest.fixture
def scan_alone(monkeypatch):
    """The solvers see none of the rays that are drawn to look for a bias."""
    monkeypatch.setattr("tomopy_mect.decomposition.decomposer.check_bias", lambda *_: [])


@pytest.fixture
def on_the_full_grid(scan_alone, monkeypatch):
    """The sizes of the batches whose default estimate the safeguarded solver finds."""
    sizes, solve = [], debiased.solve
    monkeypatch.setattr(debiased, "solve", lambda batch, *more: sizes.append(len(batch.depth)) or solve(batch, *more))
    return sizes


@pytest.fixture
def passed_on(on_the_full_grid, monkeypatch):
    """The same for all whose default estimate is found in float64, if only on nodes."""
    finish = Precise.finish

    def counted(stage, rays, found, index):
        finish(stage, rays, found, index)
        on_the_full_grid.append(np.count_nonzero(found.status[index] & ANCHORED == 0))

    monkeypatch.setattr(Precise, "finish", counted)
    return on_the_full_grid


@pytest.fixture
def in_float64(monkeypatch):
    """The same for exact ML, or the non-negative estimate."""
    sizes, solve = [], safeguarded.solve
    monkeypatch.setattr(
        safeguarded, "solve", lambda batch, **how: sizes.append(len(batch.depth)) or solve(batch, **how)
    )
    return sizes


@pytest.fixture
def searched_again(scan_alone, monkeypatch):
    """The numbers of the rays that each later float32 stage is given."""
    given, solve = [], Stage.solve_some
    monkeypatch.setattr(Stage, "solve_some", lambda *arguments: given.append(arguments[-1]) or solve(*arguments))
    return given
