"""The warning of a bias that cannot be removed."""

import re

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.cli import main

import jobs
import scenes
import support

TRUTH = np.array([17.6, 4.6, 0])


def weak(photons):
    """Its thresholds leave iodine's edge unseen, so that iodine is much like bone."""
    return mect.System.binned(jobs.kramers(120, photons), [35, 50, 65, 80, 120], ["water", "bone", "I"], resolution=8)


def test_a_weak_basis_is_told_with_the_size_of_its_bias():
    system = weak(1e5)
    sino, (text,) = scenes.told(mect.decompose, support.noisy(system.forward(TRUTH), 100_000), system)
    held, reads = map(float, re.search(r"with (\S+) g/cm\^2 of bone reads (\S+) on average", text).groups())
    true_bias = sino[1].mean(dtype=float) - TRUTH[1]
    assert true_bias < -0.5
    assert 0.4 < (reads - held) / true_bias < 2
    assert "fewer bases, binned pixels or more photons" in text


def test_a_bias_under_a_very_weak_basis_is_not_lost_in_the_noise_of_the_check(data):
    system, _ = jobs.random_system(np.random.default_rng(463), data)
    mean = support.behind(system, {"polyethylene": 33})
    truth = support.quietly(mect.decompose, mean, system, bias_correction=False)
    sino, told = scenes.told(mect.decompose, support.noisy(mean, 130_000), system)
    assert sino[1].mean(dtype=float) < truth[1] - 1
    assert any("A bias remains" in text and "of bone" in text for text in told)


def with_metal(share, photons=1e8, rays=200_000):
    """The weak counter, and rays of 15 g/cm² of water, of which a `share` cross 8 mm of iron too."""
    system = weak(photons)
    metal = np.random.default_rng(0).random(rays) < share
    truth = np.c_[[15, 0, 0]] + np.outer(0.8 * system.basis.fit("iron", system=system), metal)
    return system, truth, metal


def test_a_bias_in_the_few_rays_through_metal_is_told():
    system, truth, metal = with_metal(0.03)
    sino, told = scenes.told(mect.decompose, support.noisy(system.forward(truth)), system)
    bias = (sino - truth)[1]
    assert abs(bias[~metal].mean()) < 0.05 < 5 < -bias[metal].mean()
    held, reads = map(float, re.search(r"a dark ray with (\S+) g/cm\^2 of bone reads (\S+) on", told[-1]).groups())
    assert 0.4 < (reads - held) / bias[metal].mean() < 2


@pytest.mark.parametrize(("share", "photons"), [(0.03, 1e11), (0.002, 1e8)], ids=["bright", "stray pixels"])
def test_dark_rays_raise_no_alarm_if_they_are_right_or_very_few(share, photons):
    system, truth, _ = with_metal(share, photons)
    _, told = scenes.told(mect.decompose, support.noisy(system.forward(truth)), system)
    assert not any("A bias remains" in text for text in told)


@pytest.mark.parametrize(("seed", "realistic"), [(100, True), (575, False)])
def test_a_bias_is_told_in_metal_that_has_less_than_no_water(seed, realistic, request):
    system, truth, counts = jobs.known_job(seed, 32, request.getfixturevalue("data") if realistic else None, heavy=True)
    sino, told = scenes.told(mect.decompose, counts, system)
    assert truth[0].mean() + 1 < sino[0].mean() < 0
    assert any("A bias remains: a typical ray" in text for text in told)


def test_so_is_one_that_only_looks_like_that():
    rng = np.random.default_rng(1195)
    system, _ = jobs.designed_system(rng)
    counts = support.noisy(support.behind(system, jobs.suited_object(rng, system)[0]), seed=1195)
    sino, told = scenes.told(mect.decompose, counts, system)
    assert sino[system.basis.names.index("Si")].mean() < -0.1
    assert any("A bias remains" in text for text in told)


def test_more_photons_or_fewer_bases_end_the_warning():
    for system in (weak(1e9), mect.System(weak(1e5).energies, weak(1e5).weights, ["water", "bone"])):
        truth = TRUTH[: len(system.basis)]
        sino, told = scenes.told(mect.decompose, support.noisy(system.forward(truth), 20_000), system)
        assert not told
        np.testing.assert_allclose(sino.mean(axis=1, dtype=float), truth, atol=0.05)


def test_a_few_rays_whose_noise_hides_the_bias_raise_no_alarm():
    system = weak(1e5)
    assert not scenes.told(mect.decompose, support.noisy(system.forward(TRUTH), 20), system)[1]


def test_files_commands_and_diagnose_tell_it_too(tmp_path, capsys):
    system, path = weak(1e5), tmp_path / "scan.h5"
    proj = support.noisy(system.forward(TRUTH), 40 * 8 * 100).reshape(4, 40, 8, 100)
    mect.write_scan(path, mect.Scan(proj))
    mect.write_system(tmp_path / "system.h5", system)
    assert "bias" in [finding.name for finding in mect.diagnose(path, system)]
    for name, flags, corrected in [
        ("a", [], None),
        ("b", ["--bias-correction"], True),
        ("c", ["--no-bias-correction"], False),
    ]:
        out = tmp_path / f"{name}.h5"
        main(["decompose", str(path), "--system", str(tmp_path / "system.h5"), "-o", str(out), *flags])
        assert ("A bias remains" in capsys.readouterr().err) == (corrected is not False)
        expected = support.quietly(mect.decompose, proj, system, bias_correction=corrected)
        np.testing.assert_array_equal(mect.read_result(out).data, expected)


def averaged(frames, photons=5e3, rays=20_000):
    """A counter, and the mean of so many frames behind 20 g/cm² of water and 2 of bone."""
    system = mect.System.binned(jobs.kramers(120, photons), [20, 65, 120], ["water", "bone"], resolution=8)
    return system, support.noisy(frames * system.forward([20, 2]), rays) / frames


@pytest.mark.parametrize("frames", [3, 20, 10**9])
def test_averaged_frames_are_told_with_what_the_correction_adds_to_them(frames):
    system, counts = averaged(frames)
    sino, (text,) = scenes.told(mect.decompose, counts, system)
    held, reads, share = map(float, re.search(r"with (\S+) g/cm\^2 of \w+ reads (\S+)\. .* (\d+)% of", text).groups())
    true = 20 if "of water" in text else 2
    assert held == pytest.approx(true, abs=0.08)
    assert reads == pytest.approx(sino[0 if "of water" in text else 1].mean(), abs=0.1)
    assert abs(reads - true) > 0.25
    noiseless = mect.decompose(system.forward([20, 2]), system)[0 if "of water" in text else 1]
    assert reads - held == pytest.approx((1 - 1 / frames) * (noiseless - true), rel=0.15)
    assert share == pytest.approx(100 / frames, abs=8)


def test_each_remedy_for_averaged_frames_gives_the_truth_and_no_warning():
    system, counts = averaged(20)
    with_gain = mect.System(system.energies, system.weights, system.basis, gain=1 / 20)
    for arguments in ((20 * counts, system, 20 * system.air), (counts, with_gain)):
        assert mect.decompose(*arguments).mean(axis=1, dtype=float) == pytest.approx([20, 2], abs=0.03)
    exact = mect.decompose(averaged(10**9)[1], system, bias_correction=False)
    assert exact.mean(axis=1, dtype=float) == pytest.approx([20, 2], abs=0.03)


def test_averaged_frames_with_many_counts_need_no_warning():
    system, counts = averaged(20, photons=1e7)
    assert mect.decompose(counts, system).mean(axis=1, dtype=float) == pytest.approx([20, 2], abs=0.02)


@pytest.mark.parametrize("photons", [1e3, 5e3, 1e4, 2e4])
@pytest.mark.parametrize("rays", [3, 8, 40, 5000])
def test_true_counts_are_not_taken_for_averaged_ones(photons, rays):
    system, _ = averaged(1, photons)
    for seed in range(10):
        _, told = scenes.told(mect.decompose, support.noisy(system.forward([20, 2]), rays, seed), system)
        assert not any("overshoots" in text for text in told)


def scaled(unit, edges=(20, 65, 120), photons=5e3, rays=40_000):
    """A counter, and signals of `unit` for each photon behind 20 g/cm² of water and 2 of bone, with their flat."""
    system = mect.System.binned(jobs.kramers(120, photons), edges, ["water", "bone"], resolution=8)
    pixels = unit * np.random.default_rng(1).uniform(0.4, 1, (len(system.air), 1, 100))
    counts = np.random.default_rng(0).poisson(system.forward([20, 2])[:, None, None] * np.ones((rays // 100, 100)))
    return system, counts * pixels, system.air[:, None] * pixels[:, 0]


@pytest.mark.parametrize(
    ("unit", "edges"), [(40, (20, 65, 120)), (2e-4, (20, 65, 120)), (1e-20, (20, 65, 120)), (2e-4, (20, 55, 75, 120))]
)
def test_signals_in_another_unit_are_told_with_their_bias_and_their_photons(unit, edges):
    system, signals, flat = scaled(unit, edges)
    sino, told = scenes.told(mect.decompose, signals, system, flat)
    (text,) = [text for text in told if "A bias remains" in text]
    held, reads, photons = map(float, re.search(r"with (\S+) g.* reads (\S+) on .* of (\S+) photons", text).groups())
    i = int("of bone" in text)
    true_bias = sino[i].mean(dtype=float) - [20, 2][i]
    assert abs(true_bias) > 0.2
    assert 0.5 < (reads - held) / true_bias < 2
    assert photons == pytest.approx(system.air.sum(), rel=0.25)


def test_each_remedy_for_signals_in_another_unit_gives_the_truth():
    system, counts = averaged(1, rays=100_000)
    with_gain = mect.System(system.energies, 40 * system.weights, system.basis, gain=40)
    for sino, told in (
        scenes.told(mect.decompose, 40 * counts, with_gain),
        scenes.told(mect.decompose, counts / system.air[:, None], system, air_counts=system.air),
    ):
        assert not any("Poisson" in text for text in told)
        assert sino.mean(axis=1, dtype=float) == pytest.approx([20, 2], abs=0.06)


@pytest.mark.parametrize("unit", [40, 1e-8])
def test_signals_of_many_photons_need_no_warning_in_any_unit(unit):
    system, signals, flat = scaled(unit, photons=1e7)
    assert mect.decompose(signals, system, flat).mean(axis=(1, 2), dtype=float) == pytest.approx([20, 2], abs=0.02)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("rough", [{"water": 20}, {"water": 20, "bone": 3}, {"water": 2}, {"bone": 1}, {"I@1": 0.05}])
def test_a_rough_object_is_not_taken_for_noise(rough, noise):
    system, _ = averaged(1, photons=1e7)
    rng = np.random.default_rng(0)
    layers = {name: most * rng.random(20_000) for name, most in rough.items()}
    mean = support.behind(system, layers | {"water": 5 + layers.get("water", 0)})
    unit = 1 if noise else 1e-7
    _, told = scenes.told(mect.decompose, support.noisy(mean) if noise else unit * mean, system, unit * system.air)
    assert not any("Poisson" in text for text in told)


def test_the_rim_of_an_object_that_is_flagged_throughout_is_not_taken_for_noise(data):
    rng = np.random.default_rng(239)
    system, _ = jobs.random_system(rng, data)
    mean = support.behind(system, jobs.random_object(rng, system, 64, heavy=rng.random() < 0.2)[0])
    told = " ".join(scenes.told(mect.decompose, support.noisy(mean), system)[1])
    assert "lie at a fold" in told
    assert "Poisson" not in told


def test_with_spare_bins_a_wrong_gain_is_told_as_a_misfit_alone():
    system, signals, flat = scaled(40, (20, 55, 75, 120))
    told = " ".join(scenes.told(mect.decompose, signals, system, flat)[1])
    assert "does not fit" in told
    assert "Poisson" not in told


@pytest.mark.parametrize(
    "detector",
    [
        lambda tube, basis: mect.System.windows(tube, [(20, 120), (65, 120)], basis),
        lambda tube, basis: mect.System.windows(tube, [(20, 75), (55, 120)], basis),
        lambda tube, basis: mect.System.windows(tube, [(20, 120), (50, 120), (75, 120)], basis),
        mect.System.cix,
    ],
    ids=["nested", "overlapping", "three nested", "cix"],
)
def test_channels_that_share_photons_lose_most_of_their_bias(detector):
    system, truth = detector(jobs.kramers(120, 2e4), ["water", "bone"]), np.array([20, 2])
    spectra = system.spectra
    photons = (spectra.weights / np.maximum(spectra.gain, 1e-9)).max(axis=0) * np.exp(-truth @ spectra.values)
    signals = spectra.gain @ support.noisy(photons, 100_000)
    default, exact = (
        support.quietly(mect.decompose, signals, system, bias_correction=own)[1].mean(dtype=float) - 2
        for own in (None, False)
    )
    assert exact > 0.1
    assert abs(default) < 0.2 * exact
