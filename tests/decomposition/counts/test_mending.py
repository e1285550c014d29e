"""A beam that changes, bins that are shifted, and counters that are busy: each undone, in memory and in chunks."""

import numpy as np
import pytest

import tomopy_mect as mect

import jobs
import scenes
import support

SYSTEMS = {
    "counter": scenes.counter,
    "panel": scenes.panel,
    "five bins": lambda: scenes.counter(1e6, range(20, 121, 20)),
}


@pytest.fixture(scope="module", params=SYSTEMS)
def system(request):
    return SYSTEMS[request.param]()


def decay(system, views=180):
    """`(M, views)`: each bin fades at its own rate."""
    return 1 - np.outer(np.linspace(0.05, 0.12, len(system.air)), np.linspace(0, 1, views))


def frames(system, *levels, shape=(1, 96)):
    return np.stack([system.air[:, None, None] * level * np.ones(shape) for level in levels], axis=1)


@pytest.mark.parametrize("margin", [8, (0, 8)])
def test_air_margins_undo_a_beam_that_fades_in_each_bin(system, margin):
    mean = scenes.cylinder(system, rows=2)
    faded = mean * decay(system)[..., None, None]
    faded[0, :, 0, -3] = np.nan
    found = support.quietly(mect.decompose, faded, system, system.air, air_margin=margin)
    np.testing.assert_allclose(found[..., :-3], mect.decompose(mean, system)[..., :-3], atol=2e-3)


@pytest.mark.parametrize("shape", ["bins", "views", "both"])
@pytest.mark.parametrize("flat", [True, False])
def test_each_bin_and_view_may_have_its_own_exposure(system, shape, flat):
    mean, table = scenes.cylinder(system), 2 * decay(system)
    exposure = {"bins": table[:, -1], "views": table[-1], "both": table}[shape]
    proj = mean * (exposure[:, None] if shape == "bins" else exposure)[..., None, None]
    fields = {"flat": frames(system, 3, 5), "flat_exposure": [[3, 5]]} if flat else {"flat_exposure": 1}
    found = mect.decompose(proj, system, exposure=exposure, **fields)
    np.testing.assert_allclose(found, mect.decompose(mean, system), atol=2e-3)


def test_a_longer_exposure_has_more_counts_and_no_other_deviance():
    system = SYSTEMS["five bins"]()
    exposure = np.outer([1, 30, 1, 0.1, 5], np.linspace(1, 3, 180))
    counts = support.noisy(scenes.cylinder(system) * exposure[..., None, None])
    result = mect.estimate(counts, system, exposure=exposure, flat_exposure=1)
    assert result.deviance.mean() == pytest.approx(3, rel=0.03)


def test_thresholds_that_were_scanned_at_their_own_exposures_are_subtracted_at_one():
    system, exposure = scenes.counter(), np.array([1.0, 4.0])
    mean = scenes.cylinder(system)
    proj, flat = (bins[::-1].cumsum(axis=0)[::-1].T * exposure for bins in (mean, system.air))
    found = mect.decompose(proj.T, system, flat, cumulative=True, exposure=exposure)
    np.testing.assert_allclose(found, mect.decompose(mean, system), atol=2e-3)


@pytest.mark.parametrize("when", ["ends", "each", [179, 0, 60]])
def test_flats_are_interpolated_between_the_times_that_they_were_taken(system, when):
    def beam(view):  # Its profile tilts as it fades, which no margin could undo.
        return 1 - view / 179 * np.linspace(0, 0.1, 96)

    mean = scenes.cylinder(system)
    at = {"ends": [0, 0, 179, 179], "each": range(180)}[when] if isinstance(when, str) else when
    found = mect.decompose(
        mean * beam(np.arange(180)[:, None, None]), system, frames(system, *map(beam, at)), flat_at=when
    )
    np.testing.assert_allclose(found, mect.decompose(mean, system), atol=2e-3)


def test_a_drifting_beam_goes_with_a_bow_tie_and_with_a_per_pixel_calibration():
    system, cm = scenes.counter(), np.linspace(0, 0.3, 96)
    slabs = support.wedge(np.linspace(0, 1, 5), np.linspace(0, 5, 5))
    counts = support.behind(system, {"Al": slabs[0, :, None] + cm, "water": slabs[1, :, None]})
    for model in (system.filtered("Al", cm), mect.calibrate(counts, slabs, ["Al", "water"])):
        sino = np.multiply.outer([1.0, 2.0], np.linspace(0.5, 1, 180)[:, None, None] * np.ones((2, 96)))
        proj = model.forward(sino) * decay(system)[..., None, None]
        np.testing.assert_allclose(
            mect.decompose(proj, model, exposure=decay(system), flat_exposure=1), sino, atol=3e-3
        )


@pytest.mark.parametrize("make", [scenes.panel, scenes.lines, scenes.counter])
@pytest.mark.parametrize("shift", [(0, 1.5), (-0.4, 0.3), (3.2, -6.7)])
@pytest.mark.parametrize("photons", [None, 2e4])
def test_shifts_are_found_to_a_tenth_of_a_pixel(make, shift, photons):
    system = make(photons or 1e6)
    proj = scenes.balls(system, [(0, 0), shift])
    found = mect.find_shifts(support.noisy(proj) if photons else proj, system)
    np.testing.assert_allclose(found, [(0, 0), shift], atol=0.1)


def test_an_object_that_is_alike_in_all_rows_has_no_shift_along_them_and_air_none_at_all():
    system = scenes.lines(1e4)
    proj = [scenes.cylinder(system, 1, center=47.5 + 2.3 * m, rows=20)[m] for m in (0, 1)]
    np.testing.assert_allclose(mect.find_shifts(support.noisy(np.array(proj)), system), [(0, 0), (0, 2.3)], atol=0.1)
    for seed in range(60):
        with pytest.warns(UserWarning, match="no clear edge"):
            assert not mect.find_shifts(support.noisy(np.full((2, 12, 24, 96), 1e4), seed=seed), system).any()


@pytest.mark.parametrize("shifts", ["auto", [(0, 0), (0.6, -1.5)]])
def test_undone_shifts_leave_no_false_material_and_spare_each_pixels_own_gain(shifts):
    system, gain = scenes.panel(), np.random.default_rng(0).uniform(0.7, 1.3, (40, 64))
    true, shifted = (scenes.balls(system, [(0, 0), own]) * gain for own in ((0, 0), (0.6, -1.5)))
    flat = system.air[:, None, None] * gain
    errors = [
        np.abs(support.quietly(mect.decompose, shifted, system, flat, shifts=own) - mect.decompose(true, system, flat))
        for own in (None, shifts)
    ]
    # Both are largest at the rim, whose slope is infinite. A tenth of a pixel would leave a sixteenth.
    assert np.median(errors[1][errors[0] > 0.01]) < np.median(errors[0][errors[0] > 0.01]) / 16


def test_a_bad_pixel_stays_one_pixel_when_its_bin_is_shifted():
    system = scenes.panel()
    proj = scenes.balls(system, [(0, 0), (1.2, -2.7)])
    proj[1, :, 20, 30] = np.nan
    result = support.quietly(mect.estimate, proj, system, shifts=[(0, 0), (1.2, -2.7)])
    assert np.argwhere(result.status[0]).tolist() == [[19, 33]]


@pytest.mark.parametrize(
    "options",
    [
        {"air_margin": 6},
        {"shifts": [(0, 0), (2.6, -1.5)], "fill": True},
        {"shifts": "auto", "air_margin": (3, 5)},
        {"exposure": decay(scenes.panel(), 24), "flat_exposure": [[1, 1.1, 1, 0.9]], "flat_at": "ends"},
    ],
)
def test_files_and_dask_give_the_bits_of_one_call(tmp_path, options):
    system = scenes.panel()
    proj = support.noisy(scenes.balls(system, [(0, 0), (2.6, -1.5)])).astype(np.uint32)
    proj[0, :, 17, 40] = 2**32 - 1
    flat = support.noisy(frames(system, 1, 1.1, 1, 0.9, shape=(40, 64)))
    expected = support.quietly(mect.estimate, proj, system, flat, **options)
    mect.write_scan(tmp_path / "scan.h5", mect.Scan(proj, flat))
    _, told = scenes.told(
        mect.decompose_file, tmp_path / "scan.h5", system, tmp_path / "sino.h5", memory="500kB", **options
    )
    assert f"{np.count_nonzero(expected.status)} of {expected.status.size} rays" in told[-1]
    np.testing.assert_array_equal(mect.read_result(tmp_path / "sino.h5").data, expected.sino)
    if not isinstance(options.get("shifts"), str):
        chunked = pytest.importorskip("dask.array").from_array(proj, chunks=(1, 7, 9, 11))
        lazy = mect.decompose(chunked, system, flat, **options)
        np.testing.assert_array_equal(support.quietly(lazy.compute, scheduler="synchronous"), expected.sino)


def busy(counts, total):
    return counts / (1 + 2e-7 * total)


def test_dead_time_is_that_of_each_exposure_alone():
    parts = [mect.System.binned(scenes.tube(kvp), [20, 45, kvp], mect.Basis(["water", "Al"])) for kvp in (80, 140)]
    system, sino = mect.System.stacked(parts), np.array([[0.0, 4], [0, 1]])
    recorded = [busy(mean, mean.sum(axis=0)) for mean in (part.forward(sino) for part in parts)]
    for cumulative in (False, True):
        proj = np.concatenate([bins[::-1].cumsum(axis=0)[::-1] if cumulative else bins for bins in recorded])
        np.testing.assert_allclose(
            mect.decompose(proj, system, proj[:, 0], dead_time=2e-7, cumulative=cumulative), sino, atol=2e-3
        )
    bare = mect.System(system.energies, system.weights, system.basis)
    assert "separate exposures" in scenes.told(mect.decompose, system.air, bare, dead_time=1e-12)[1][0]
    lines = scenes.lines()
    np.testing.assert_allclose(mect.decompose(busy(lines.air, lines.air), lines, dead_time=2e-7), 0, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [(mect.System.cix, 1e-4), (lambda tube, basis: mect.System.windows(tube, [(8, 70), (50, 120)], basis), 0.03)],
)
def test_dead_time_counts_a_photon_once_however_many_channels_share_it(make, tolerance):
    system = make(scenes.tube(120), mect.Basis(["water", "Al"]))
    sino = np.array([[0.0, 4], [0, 1]])
    proj = busy(system.forward(sino), mect.System.binned(scenes.tube(120), [8, 120], system.basis).forward(sino))
    np.testing.assert_allclose(
        mect.decompose(proj, system, proj[:, 0], dead_time=2e-7), sino, atol=1e-3, rtol=tolerance
    )


@pytest.mark.parametrize("dtype", ["int16", "int32"])
def test_a_counters_signed_marks_are_gaps_and_a_panels_small_negatives_are_not(dtype):
    system = scenes.counter(3e4)
    proj = np.multiply.outer(system.forward([10, 0]), np.ones((4, 1, 32))).round().astype(dtype)
    proj[..., 9], proj[0, ..., 20] = -1, -2
    result = support.quietly(mect.estimate, proj, system, fill=True)
    np.testing.assert_allclose(result.sino[0], 10, atol=0.03)
    assert (result.status[..., [9, 20]] & mect.Status.MASKED).all()
    assert (support.quietly(mect.estimate, proj, scenes.panel(3e4)).status[..., 9] & mect.Status.NEGATIVE_COUNT).all()


def test_one_number_stands_for_all_air_counts():
    system = scenes.lines(1e4)
    np.testing.assert_allclose(
        mect.decompose(system.forward([2, 0.01]) / 1e4, system, air_counts=1e4), [2, 0.01], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": np.linspace(1, 2, 180)}, "pass flat_exposure too"),
        ({"exposure": np.ones(7)}, "one for each of the 2 bins or the 180 views"),
        ({"exposure": [1, 0]}, "positive"),
        ({"flat_at": "ends"}, "there is no flat"),
        ({"flat": np.ones((2, 3, 1, 96)), "flat_at": "ends"}, "3 frames and 180 views"),
        ({"air_margin": 48}, "leaves some of the 96"),
        ({"shifts": [0, 1.5]}, "for each of the 2 bins"),
        ({"shifts": [(0, 0), (0, 1)], "cumulative": True}, "pixel by pixel"),
    ],
)
def test_bad_corrections_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mect.decompose(scenes.cylinder(scenes.counter()), scenes.counter(), **options)


@pytest.mark.parametrize("shift", [(0.5, 0.5), (0, -1.3), (2, 0)])
def test_the_noise_that_a_shift_averages_away_is_not_corrected_for(shift):
    system, truth = jobs.dim_ray(2, 15)
    proj = support.noisy(system.forward(truth), 60 * 40 * 50).reshape(2, 60, 40, 50)
    sino = support.quietly(mect.decompose, proj, system, shifts=[shift, (0, 0)])
    assert sino.mean(axis=(1, 2, 3), dtype=float) == pytest.approx(truth, abs=0.04)


def test_shifted_bins_have_the_deviance_of_noise():
    system, truth = jobs.dim_ray(3, 1000)
    proj = support.noisy(system.forward(truth), 10 * 40 * 50).reshape(3, 10, 40, 50)
    found = mect.estimate(proj, system, shifts=[(0, 0), (0.5, 0.5), (0.5, 0.4)])
    assert found.deviance[:, 3:-3, 3:-3].mean() == pytest.approx(1, abs=0.06)


def test_shifted_signals_in_a_unit_of_their_own_stay_exact():
    system, truth = jobs.dim_ray(2, 1000)
    flat = 25 * system.air / system.air.sum()
    proj = (system.forward(truth) * flat / system.air)[:, None, None, None] * np.ones((2, 20, 20))
    sino = mect.decompose(proj, system, flat, shifts=[(0.5, 0.5), (0, 0)])
    assert sino.mean(axis=(1, 2, 3)) == pytest.approx(truth, abs=0.01)
