import pytest

from tomopy_mect.decomposition.solvers import debiased


@pytest.fixture
def passed_on(monkeypatch):
    """The sizes of the batches whose default estimate is found in float64."""
    sizes, solve = [], debiased.solve
    monkeypatch.setattr(debiased, "solve", lambda batch, *more: sizes.append(len(batch.depth)) or solve(batch, *more))
    return sizes
