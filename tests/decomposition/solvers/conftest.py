import pytest

from tomopy_mect.decomposition.solvers import debiased, safeguarded
from tomopy_mect.decomposition.solvers.tuned import Stage


@pytest.fixture
def scan_alone(monkeypatch):
    """The solvers see none of the rays that are drawn to look for a bias."""
    monkeypatch.setattr("tomopy_mect.decomposition.decomposer.check_bias", lambda *_: [])


@pytest.fixture
def passed_on(scan_alone, monkeypatch):
    """The sizes of the batches whose default estimate is found in float64."""
    sizes, solve = [], debiased.solve
    monkeypatch.setattr(debiased, "solve", lambda batch, *more: sizes.append(len(batch.depth)) or solve(batch, *more))
    return sizes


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
