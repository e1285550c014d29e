import pytest

from tomopy_mect.decomposition.solvers import debiased
from tomopy_mect.decomposition.solvers.tuned import Stage


@pytest.fixture
def passed_on(monkeypatch):
    """The sizes of the batches whose default estimate is found in float64."""
    sizes, solve = [], debiased.solve
    monkeypatch.setattr(debiased, "solve", lambda batch, *more: sizes.append(len(batch.depth)) or solve(batch, *more))
    return sizes


@pytest.fixture
def searched_again(monkeypatch):
    """The numbers of the rays that each later float32 stage is given."""
    given, solve = [], Stage.solve_some
    monkeypatch.setattr(Stage, "solve_some", lambda *arguments: given.append(arguments[-1]) or solve(*arguments))
    return given
