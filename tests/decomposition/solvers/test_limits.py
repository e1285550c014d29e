import numpy as np

import tomopy_mect as mect
from tomopy_mect.decomposition.solvers import nodes
from tomopy_mect.decomposition.solvers.cascade import cascade_for

import jobs
import scenes


def test_a_fine_grid_is_summed_piece_by_piece_to_the_same_answer(monkeypatch):
    sizes, attenuated = [], nodes.attenuated
    monkeypatch.setattr(nodes, "_MOST_VALUES", 5000)
    monkeypatch.setattr(nodes, "attenuated", lambda v, o: (sizes.append(v.shape[1] * o.shape[1]), attenuated(v, o))[1])
    system = scenes.counter()
    np.testing.assert_allclose(mect.decompose(system.forward([5, 1]), system), [5, 1], atol=1e-3)
    assert 0 < max(sizes) < 5000 + len(system.energies)


def test_no_node_in_a_faint_tail_lies_beyond_its_function():
    system = cascade_for(jobs.random_system(np.random.default_rng(11509))[0]).system
    low, high = system.values.min(axis=1, keepdims=True), system.values.max(axis=1, keepdims=True)
    for count in range(12, 25):
        values = nodes.joined(nodes.fixed_nodes(system.energies, system.weights, system.values, count)).values
        assert ((values > 0.99 * low) & (values < 1.01 * high)).all()


def test_a_spectrometers_thousands_of_energies_are_prepared_on_nodes_that_match_them():
    keV = np.linspace(15, 120, 4096)
    system = mect.System.binned(mect.Spectrum(keV, 1200 / keV - 10), [20, 40, 70, 120], ["water", "I"], resolution=6)
    objects = np.array([[0, 5, 30, 40], [0, 0.2, -0.005, 0.1]])
    passed, slopes = cascade_for(system).system.transmission(objects)
    np.testing.assert_allclose(passed * system.air[:, None], system.forward(objects), rtol=1e-5)
    np.testing.assert_allclose(
        slopes.transpose(1, 2, 0) * -system.forward(objects)[:, None], system.jacobian(objects), 1e-4
    )
