import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.reconstruction.joint import fitting

import scenes
import slices
import support
from slices import Spot

SIDE, PIXEL = 100, 0.2
THETA = np.radians(np.arange(0, 180, 1.5))
TURN = np.radians(np.arange(0, 360, 2.0))
SPOTS = slices.body("round", 2)
TRUTH = slices.picture(SPOTS, SIDE, PIXEL)
BODY = slices.within(SPOTS[0], SIDE, PIXEL)
UNITS = np.array([1, 0.01])


def counter(photons=5e4):
    return scenes.counter(photons, basis=("water", "I"))


SYSTEM = counter()


def scan(system=SYSTEM, theta=THETA, spots=SPOTS, center=None, columns=SIDE, seed=0):
    return support.noisy(
        system.forward(slices.integrals(spots, slices.parallel_rays(theta, columns, PIXEL, center))), seed=seed
    )


def joint(proj, system=SYSTEM, theta=THETA, **options):
    return mect.recon_joint(proj, system, theta, **{"pixel_size": PIXEL} | options)


def errors(images, truth=TRUTH, where=BODY):
    return np.sqrt(np.mean((images[:, 0] - truth)[:, where] ** 2, axis=1)) / UNITS


def denoised(proj, system=SYSTEM, theta=THETA, **options):
    sino = support.quietly(mect.decompose, proj, system, **options)
    return mect.denoise(mect.recon(sino, theta, pixel_size=PIXEL, filter_name="hann"))


@pytest.fixture(scope="module")
def plain():
    return joint(scan())


def assert_as_good(images, plain, slack=1.3):
    assert (errors(images) < slack * errors(plain)).all(), errors(images) / errors(plain)


def test_published_phantom(data):
    case = slices.Squares(data, coarse=2)
    means, rms = case.score(mect.recon_joint(case.counts, case.system, case.theta, **case.image))
    assert means == pytest.approx(1, abs=0.03)
    assert (rms < [0.025, 0.025, 0.008]).all()


@pytest.mark.parametrize("kind", ["round", "textured", "smooth"])
@pytest.mark.parametrize(("photons", "views"), [(5e4, 180), (5e3, 180), (5e6, 180), (5e4, 45)])
def test_it_beats_denoise_and_keeps_the_inserts(kind, photons, views):
    system, theta, spots = counter(photons), np.arange(views) * np.pi / views, slices.body(kind, 2)
    proj, truth = scan(system, theta, spots), slices.picture(spots, SIDE, PIXEL)
    images = joint(proj, system, theta)
    assert (errors(images, truth) < errors(denoised(proj, system, theta), truth)).all()
    # In the fainter ones, the noise itself is near 10% at the lowest dose.
    for insert in spots[1 : 2 if photons < 5e4 else 3]:
        inside = slices.within(insert, SIDE, PIXEL, 1.5)
        assert images[1, 0][inside].mean() == pytest.approx(truth[1][inside].mean(), rel=0.1)


def test_no_unit_or_mix_of_the_basis_changes_the_images(plain):
    mixing = np.array([[2.0, 0.5], [10, 300]])
    basis = mect.Basis.from_table(SYSTEM.energies, mixing @ SYSTEM.basis(SYSTEM.energies), ["a", "b"])
    images = joint(scan(), mect.System(SYSTEM.energies, SYSTEM.weights, basis), pixel_size=10 * PIXEL)
    assert errors(10 * np.tensordot(mixing.T, images, 1), plain[:, 0]).max() < 0.003


@pytest.mark.parametrize("gain", [1e-5, 30])
def test_signals_that_are_not_counts_get_the_strength_of_their_own_noise(plain, gain):
    assert_as_good(support.quietly(joint, scan() * gain, flat=SYSTEM.air * gain), plain)


def test_strength_trades_noise_for_faint_contrast():
    spots = [SPOTS[0], Spot((-0.1, 0.003), 0.6)]
    weak, strong = (joint(scan(spots=spots), strength=strength)[1, 0] for strength in (0.3, 3))
    ring = BODY & ~slices.within(spots[1], SIDE, PIXEL, -8)
    assert weak[ring].std() > 2 * strong[ring].std()
    assert weak[48:52, 48:52].mean() > 2 * strong[48:52, 48:52].mean()


@pytest.mark.parametrize(("curved", "theta"), [(False, TURN), (True, TURN[:115])])
def test_fans(plain, curved, theta):
    fan = mect.FanBeam(40, 80, 2 * PIXEL, 53.3, curved)
    proj = support.noisy(SYSTEM.forward(slices.integrals(SPOTS, slices.fan_rays(theta, 104, fan))))
    assert_as_good(mect.recon_joint(proj, SYSTEM, theta, geometry=fan, num_gridx=SIDE, num_gridy=SIDE), plain)


def test_an_offset_detector_and_an_image_of_any_size(plain):
    proj = scan(theta=TURN, center=12.4, columns=64)
    whole = joint(proj, theta=TURN, center=12.4, num_gridx=SIDE, num_gridy=SIDE)
    assert_as_good(whole, plain, 1.6)
    # An image that is smaller than the object is a cut from the whole.
    part = joint(proj, theta=TURN, center=12.4, num_gridx=20, num_gridy=140)
    assert np.array_equal(part[..., 20:120], whole[..., 40:60, :])
    assert not part[..., :10].any()


@pytest.mark.parametrize("pad", [True, 18.0])
def test_an_object_that_is_wider_than_the_detector(pad):
    proj, inside = scan(columns=70), slices.within(Spot((), 6), SIDE, PIXEL)
    assert errors(joint(proj, pad=pad, num_gridx=SIDE, num_gridy=SIDE), where=inside).max() < 0.05


@pytest.mark.parametrize("theta", [np.radians([np.arange(0, 180, 6), np.arange(3, 180, 6)]), [THETA, THETA + 1.6]])
def test_each_bin_at_its_own_angles(theta):
    """Voltage switching with few views, and two sources at right angles."""
    system = scenes.panel(5e5, ("water", "I"))
    proj = np.array([scan(system, own, seed=m)[m] for m, own in enumerate(theta)])
    assert_as_good(joint(proj, system, theta), joint(scan(system, theta[0]), system, theta[0]))


@pytest.mark.parametrize("theta", [[THETA, THETA], [THETA, THETA + 0.5]])
def test_a_calibration_undoes_what_the_spectra_do_not_know(theta):
    system, spots = scenes.panel(1e6), [Spot((1, 0), 8), Spot((-1, 1), 1.5, 3, 2)]
    mu = np.array([mect.attenuation(name, system.energies) for name in ("water", "Al")])

    def seen(cm):
        scatter = np.multiply.outer(0.02 * system.air, np.exp(-0.12 * cm[0] - 0.3 * cm[1]))
        return np.moveaxis(np.exp(-np.tensordot(cm, mu, (0, 0))) @ system.weights.T, -1, 0) + scatter

    slabs = np.array(np.meshgrid(np.linspace(0, 18, 8), np.linspace(0, 3.5, 6))).reshape(2, -1)
    calibration = mect.calibrate(support.noisy(100 * seen(slabs)) / 100, slabs, ["water", "Al"], prior=system)
    paths = [slices.integrals(spots, slices.parallel_rays(own, SIDE, PIXEL)) for own in theta]
    proj = support.noisy(np.array([seen(cm)[m] for m, cm in enumerate(paths)]))
    images = support.quietly(joint, proj, calibration, theta)
    mu_60 = mect.monochromatic(images, calibration.basis, 60)[0]
    for material, spot in ("water", Spot((), 2, -3, -2)), ("Al", spots[1]):
        assert mu_60[slices.within(spot, SIDE, PIXEL)].mean() == pytest.approx(
            mect.attenuation(material, 60), rel=0.015
        )


def test_detector_options_and_a_bow_tie(plain):
    rng = np.random.default_rng(0)
    system = counter(1e5).filtered("Al", np.linspace(-1, 1, SIDE)[None] ** 2)
    gain, exposure = rng.uniform(0.8, 1.2, (2, 1, 1, SIDE)), rng.uniform(0.5, 1.5, len(THETA))
    mean = (
        system.forward(slices.integrals(SPOTS, slices.parallel_rays(THETA, SIDE, PIXEL)))
        * gain
        * exposure[:, None, None]
    )
    proj, flat = (np.cumsum(own[::-1], axis=0)[::-1] + 50 for own in (support.noisy(mean), system.air[:, None] * gain))
    whole = mect.Scan(proj, flat, np.full((2, 1, SIDE), 50.0), THETA, cumulative=True)
    assert_as_good(mect.recon_joint(whole, system, pixel_size=PIXEL, exposure=exposure, flat_exposure=1), plain, 1)


def test_bad_rays_weigh_nothing(plain):
    proj, mask = scan().astype(float), np.zeros((1, SIDE), bool)
    mask[:, 30:34] = True
    proj[..., 30:34], proj[0, 7], proj[1, 20:90, :, 61] = 3, np.nan, np.inf
    assert_as_good(joint(proj, mask=mask), plain)


def test_zingers_make_no_streaks(plain):
    proj = scan()
    proj[0, 50, 0, 50] *= 300
    proj[1, 20, 0, 30] = 40_000
    assert_as_good(joint(proj), plain)


def test_metal_streaks_less():
    system = scenes.counter(5e4)
    spots = [Spot((1, 0), 9), Spot((-1, 20), 0.7, -3, 0), Spot((-1, 20), 0.7, 3, 1)]
    proj, away = scan(system, spots=spots), BODY & ~np.any([slices.within(s, SIDE, PIXEL, -4) for s in spots[1:]], 0)
    assert (proj.sum(axis=0) == 0).sum() > 50
    ours, theirs = (
        mect.monochromatic(support.quietly(method, proj, system), system.basis, 70)[0][away]
        for method in (joint, denoised)
    )
    water = mect.attenuation("water", 70)
    assert np.std(ours) < 0.05 * np.std(theirs)
    assert np.mean(ours) == pytest.approx(water, rel=0.02)


def test_rings():
    proj, flat = scan(counter(1e6), TURN), np.tile(counter(1e6).air[:, None, None], SIDE)
    flat *= np.random.default_rng(0).normal(1, 0.02, flat.shape)
    with_rings, without = (
        support.quietly(joint, proj, counter(1e6), TURN, flat=flat, rings=rings) for rings in (False, True)
    )
    assert errors(without)[0] < 0.5 * errors(with_rings)[0]


def test_rows_are_independent_of_each_other_and_of_the_threads(plain):
    rows = np.concatenate(
        [scan(), scan(center=48.0), support.noisy(SYSTEM.forward(np.zeros((2, len(THETA), 1, SIDE))))], 2
    )
    mask = np.zeros((2, 4, SIDE), bool)
    mask[1, 3] = True
    with pytest.warns(UserWarning, match="1 of 4 slices are left at 0, the first in row 3"):
        images = joint(rows[:, :, [0, 1, 2, 0]], center=[49.5, 48, 49.5, 49.5], mask=mask, ncore=2)
    assert np.array_equal(images[:, :1], plain)
    assert np.array_equal(images[:, 1:2], joint(scan(center=48.0), center=48))
    assert errors(images[:, 2:], 0).max() < 0.005
    assert not images[:, 3].any()


def test_it_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(fitting, "MOST_STEPS", 12)
    with pytest.warns(UserWarning, match="1 of 1 slices have not converged in 12 steps"):
        joint(scan())


def test_it_tests_the_scan_as_decompose_and_recon_do():
    with pytest.warns(UserWarning, match="cent(er|re)"):
        joint(scan(center=46.5))
    three = scenes.counter(1e6, (20, 50, 70, 120), ("water", "I"))
    wrong = mect.System(three.energies, three.weights * (1 + np.cos(three.energies / 6) / 2), three.basis)
    with pytest.warns(UserWarning, match="does not fit"):
        joint(scan(three), wrong, flat=three.air)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strength": 0}, "strength"),
        ({"filter_name": "hann"}, "no use for filter_name"),
        ({"nonnegative": True}, "no use for nonnegative"),
        ({"pixel_size": None}, "either pixel_size"),
        ({"pixel_size": None, "geometry": mect.ConeBeam(40, 80, 0.4)}, "its fan"),
        ({"theta": None}, "expected 120 angles"),
        ({"theta": np.degrees([THETA, THETA])}, "degrees"),
        ({"theta": [THETA] * 3}, r"\(2, 120\) for each bin"),
        ({"theta": [THETA, THETA + 1], "shifts": "auto"}, "own angles"),
        ({"proj": scan()[:, :, 0]}, r"\(M, theta, y, x\)"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        joint(**{"proj": scan()} | options)


def test_texture_all_over_is_kept():
    rng, system, theta = np.random.default_rng(0), counter(1e6), np.radians(np.arange(180))
    places = 8 * np.sqrt(rng.random(900)) * np.exp(2j * np.pi * rng.random(900))
    spots = [*SPOTS, *(Spot((rng.normal(0, 0.15), 0), 0.22, at.real, at.imag, smooth=True) for at in places)]
    proj, truth = scan(system, theta, spots), slices.picture(spots, SIDE, PIXEL)
    assert (errors(joint(proj, system, theta), truth) < 0.8 * errors(denoised(proj, system, theta), truth)).all()
