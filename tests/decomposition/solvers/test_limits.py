import numpy as np

import tomopy_mect as mect
from tomopy_mect.decomposition.solvers import nodes

import scenes


def test_a_fine_grid_is_summed_piece_by_piece_to_the_same_answer(monkeypatch):
    sizes, attenuated = [], nodes.attenuated
    monkeypatch.setattr(nodes, "_MOST_VALUES", 5000)
    monkeypatch.setattr(nodes, "attenuated", lambda v, o: (sizes.append(v.shape[1] * o.shape[1]), attenuated(v, o))[1])
    system = scenes.counter()
    np.testing.assert_allclose(mect.decompose(system.forward([5, 1]), system), [5, 1], atol=1e-3)
    assert 0 < max(sizes) < 5000 + len(system.energies)
