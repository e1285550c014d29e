import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.decomposition.counts.beam import Beam, Rays
from tomopy_mect.decomposition.likelihood import Likelihood
from tomopy_mect.decomposition.solvers.cascade import cascade_for
from tomopy_mect.reconstruction.joint.turns import Turn

import scenes
import slices
from slices import Spot

THETA = np.random.default_rng(0).uniform(0, 2 * np.pi, 40)
FANS = [None, mect.FanBeam(100, 200, 2, 33.3), mect.FanBeam(100, 200, 2, 33.3, curved=True)]


@pytest.mark.parametrize("shape", [(72, 72), (73, 72), (72, 73)])
@pytest.mark.parametrize("fan", FANS)
def test_projector_gives_the_integrals_of_a_gaussian_and_has_its_adjoint(fan, shape):
    projector = Turn(None, THETA, 70, 33.3, fan).projector(shape, 35)
    y, x = (np.arange(side) - (side - 1) / 2 for side in shape)
    image = np.exp(-((x - 9) ** 2 + (-y[:, None] + 13) ** 2) / (2 * 4**2)).astype(np.float32)[None]
    rays = slices.parallel_rays(THETA, 70, 1, 33.3) if fan is None else slices.fan_rays(THETA, 70, fan)
    expected = slices.integrals([Spot((1,), 4, 9, -13, smooth=True)], rays)[:, :, 0]
    assert np.abs(projector.forward(image) - expected).max() < 5e-4 * expected.max()

    rng = np.random.default_rng(1)
    image, sinogram = (rng.normal(size=own).astype(np.float32) for own in (image.shape, expected.shape))
    assert np.vdot(projector.forward(image), sinogram) == pytest.approx(
        np.vdot(image, projector.adjoint(sinogram)), 1e-3
    )


@pytest.mark.parametrize("bowtie", [False, True])
def test_likelihood_has_the_gradient_and_the_fisher_matrix_of_the_full_model(bowtie):
    bare, rng = scenes.counter(1e4, (20, 50, 70, 120)), np.random.default_rng(0)
    cm = np.linspace(0, 2, 21)
    system = bare.filtered("Cu", cm / 10) if bowtie else bare
    sino = rng.uniform(0, 1, (2, 21)) * [[20], [3]]
    mean = system.forward(sino)
    counts = rng.poisson(mean).astype(float)
    counts[1, 4] = np.nan
    air = np.broadcast_to(bare.air[:, None], mean.shape)
    beam = Beam(air, air, system.pixel_filter.thickness[None] if bowtie else None)
    likelihood = Likelihood.of(cascade_for(system), Rays(counts, None, beam, 0, 0))
    expected = np.nansum((1 - counts / mean)[:, None] * system.jacobian(sino), axis=0)
    assert likelihood.gradient(sino) == pytest.approx(expected, abs=0.01)
    total, fisher = likelihood.weighted(np.full(21, 2.0)).moments(sino)
    assert total == pytest.approx(2 * (mean * np.isfinite(counts)).sum(axis=0), rel=1e-3)
    assert fisher[..., 5:] == pytest.approx(2 * mect.fisher_information(sino, system)[..., 5:], rel=2e-3)
