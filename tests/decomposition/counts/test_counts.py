import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect import Status

import support


@pytest.fixture(scope="module")
def sino(scan, paper):
    return mect.decompose(scan.proj, paper, scan.flat, scan.dark)


def assert_alike(found, expected, system):
    """To a fiftieth of the noise, where rounding differs."""
    offset = np.einsum("mi...,i...->m...", system.jacobian(expected), found - expected)
    assert np.sqrt((offset**2 / system.variance(expected)).sum(axis=0)).max() < 0.02


def test_the_flat_sets_the_air_counts_and_the_dark_is_subtracted_from_both(scan, paper):
    sino = mect.decompose(scan.proj, paper, scan.flat, scan.dark, bias_correction=False)
    dark = scan.dark.mean(axis=1, keepdims=True)
    air = np.broadcast_to(scan.flat.mean(axis=1, keepdims=True) - dark, scan.proj.shape)
    arrays = (a.reshape(3, -1) for a in (sino, scan.proj - dark, air))
    assert support.distance_from_optimum(paper, *arrays).max() < 0.01
    assert sino.flags.c_contiguous


@pytest.mark.parametrize("dtype", ["uint16", "int16", "int32", "uint64", ">u2", "float16", "float32", "float64"])
def test_any_dtype_gives_the_same_and_is_not_changed(tube, dtype):
    system = mect.System.binned(tube.scaled(3000), [30, 75, 100, 160])
    counts = support.noisy(system.forward([1, 2, 0]), 100)
    typed = counts.astype(dtype)
    typed.flags.writeable = False
    np.testing.assert_array_equal(mect.decompose(typed, system), mect.decompose(counts, system))


@pytest.mark.parametrize("axis", [1, -1])
@pytest.mark.parametrize("moved_fields", [False, True])
def test_the_bins_may_lie_along_any_axis(scan, sino, paper, axis, moved_fields):
    # The flat has as many frames as bins, and only its values tell which axis is which.
    proj, *fields = (np.moveaxis(a, 0, axis).copy() for a in (scan.proj, scan.flat, scan.dark))
    fields = fields if moved_fields else (scan.flat, scan.dark)
    np.testing.assert_array_equal(mect.decompose(proj, paper, *fields, bin_axis=axis), sino)


@pytest.mark.parametrize("shape", [(), (0,), (5,), (2, 3), (2, 1, 2, 3)])
def test_rays_may_have_any_shape(paper, shape):
    sino = np.multiply.outer([6.0, 11.0, 0.5], np.ones(shape))
    out = np.empty(sino.shape, np.float32)
    assert mect.decompose(paper.forward(sino), paper, out=out) is out
    np.testing.assert_allclose(out, sino, atol=0.01)


def test_transmission_needs_air_counts(scan, paper):
    air = scan.flat.mean(axis=1)
    transmission = (scan.proj / air[:, None]).astype(np.float32)
    assert_alike(mect.decompose(transmission, paper, air_counts=air), mect.decompose(scan.proj, paper, air), paper)
    for flat in (None, air):
        with pytest.raises(ValueError, match="normalised.*air_counts="):
            mect.decompose(transmission, paper, flat)


def test_data_that_is_already_minus_log_is_caught(scan, paper):
    logs = -np.log(scan.proj / scan.flat.mean(axis=1, keepdims=True))
    for options in ({}, {"flat": scan.flat}, {"air_counts": paper.air}):
        with pytest.raises(ValueError, match="−log"):
            mect.decompose(logs, paper, **options)
    with pytest.warns(UserWarning) as caught:
        mect.decompose(logs / 4, paper, air_counts=paper.air)
    assert "already −log" in str(caught[0].message)


def test_raw_counts_against_a_unit_spectrum_need_a_flat(scan, sino, tube):
    unit = mect.System.binned(tube.scaled(1.0), [30, 75, 100, 160])
    with pytest.raises(ValueError, match="as bright as air.*Pass a flat"):
        mect.decompose(scan.proj, unit)
    np.testing.assert_allclose(mect.decompose(scan.proj, unit, scan.flat, scan.dark), sino, atol=0.02)


def test_a_thick_object_with_no_air_in_view_is_ordinary(paper):
    mean = support.behind(paper, {"water": np.linspace(40, 45, 500)})
    for counts in (mean, support.noisy(mean)):
        assert not mect.estimate(counts, paper).status.any()
    dim = mect.System(paper.energies, 3e-4 * paper.weights)
    with pytest.warns(UserWarning, match="signals with no noise"):
        assert not mect.estimate(support.behind(dim, {"water": np.linspace(20, 21, 50)}), dim).status.any()


def test_bins_in_reverse_order_are_noticed(scan, paper):
    with pytest.warns(UserWarning) as caught:
        mect.decompose(scan.proj[::-1], paper, scan.flat[::-1])
    assert "another order" in str(caught[0].message)


def test_bad_arguments_are_named(scan, paper, tube):
    for call, message in [
        (lambda: mect.decompose(scan.proj.swapaxes(0, 1), paper), "Its axis 1 has 3: pass bin_axis=1"),
        (lambda: mect.decompose(scan.proj[:2], mect.System.binned(tube, [30, 75, 160])), "fewer bins than bases"),
        (lambda: mect.decompose(scan.proj, paper, scan.flat[..., :7]), "expected flat of shape"),
        (lambda: mect.decompose(scan.proj, paper, scan.flat, air_counts=paper.air), "leave out flat"),
        (lambda: mect.decompose(scan.proj, paper, out=np.empty(scan.proj.shape)), "float32"),
        (lambda: mect.decompose(own := scan.proj.astype("f4"), paper, out=own), "overlaps"),
        (lambda: mect.decompose(scan.proj.astype(complex), paper), "integers or floats"),
        (lambda: mect.decompose(scan.proj, paper, ncore=0), "ncore"),
        (lambda: mect.decompose(scan.proj, mect.System(paper.energies, paper.weights[[0, 1, 1]])), "cannot tell"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_bad_rays_are_flagged_finite_and_harm_no_other(scan, paper):
    proj, flat = scan.proj.astype(np.float32), scan.flat.astype(np.float32)
    clean = mect.decompose(proj, paper, flat)
    faults = {0: Status.ZERO_COUNT, -3: Status.NEGATIVE_COUNT, np.nan: Status.NOT_FINITE, np.inf: Status.NOT_FINITE}
    faults |= {-np.inf: Status.NOT_FINITE, 3e38: Status.SATURATED}
    for i, value in enumerate(faults):
        proj[1, i, 0, 20] = proj[:, i, 1, 20] = value
    flat[0, :, 3, 7], flat[:, 1, 3, 9] = 0, np.nan
    with pytest.warns(UserWarning, match="60 of 5760 rays are flagged") as caught:
        result = mect.estimate(proj, paper, flat)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    for i, status in enumerate(faults.values()):
        assert (result.status[i, :2, 20] & status).all()
    assert (result.status[:, 3, [7, 9]] & Status.DEAD_PIXEL).all()
    assert np.abs(result.sino).max() < 2000
    assert np.isfinite(result.deviance).all()
    np.testing.assert_array_equal(result.sino[:, result.status == 0], clean[:, result.status == 0])


@pytest.mark.parametrize("closed", [False, True])
def test_cumulative_counters_give_the_bins_between_them(scan, sino, paper, closed):
    def counters(bins):
        bins = np.concatenate([bins, bins[2:] // 9]) if closed else bins
        return bins[::-1].cumsum(axis=0, dtype=np.uint32)[::-1]

    found = mect.decompose(counters(scan.proj), paper, counters(scan.flat), counters(scan.dark), cumulative=True)
    assert_alike(found, sino, paper)


def test_an_upper_counter_above_the_lower_does_not_wrap_around(paper):
    with pytest.warns(UserWarning, match="negative count"):
        result = mect.estimate(np.array([900, 300, 302], np.uint16), paper, cumulative=True)
    assert mect.monochromatic(result.sino, paper.basis, 75.5) > 8


def test_masked_and_marked_pixels_are_flagged_and_can_be_filled(scan, sino, paper):
    proj, mask = scan.proj.copy(), np.zeros((6, 40), bool)
    mask[1, 18], proj[0, :, 2, 18], proj[2, :, 3, 18] = True, 2**32 - 2, 12345
    with pytest.warns(UserWarning, match="48 are masked; 24 are saturated.*72 were filled"):
        result = mect.estimate(proj, paper, scan.flat, scan.dark, mask=mask, sentinel=12345, fill=True)
    assert np.count_nonzero(result.status) == 72
    np.testing.assert_allclose(result.sino[:, :, 1:4, 18], sino[:, :, 1:4, [17, 19]].mean(axis=-1), atol=1e-4)
    with pytest.warns(UserWarning, match="24 are masked"):
        mect.decompose(np.ma.array(scan.proj, mask=np.broadcast_to(mask, proj.shape)), paper)


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("width", [1, 2, 9])
def test_each_gap_is_filled_from_its_own_row(paper, share, width):
    rng = np.random.default_rng(0)
    proj, mask = support.behind(paper, {"water": rng.uniform(0, 20, (2, 40, width))}), rng.random((40, width)) < share
    expected = support.quietly(mect.estimate, proj, paper, mask=mask)
    for view, row in np.ndindex(2, 40):
        if not (bad := mask[row]).all():
            expected.status[view, row, bad] |= np.uint16(Status.FILLED)
            for values in expected.sino[:, view, row]:
                values[bad] = np.interp(np.flatnonzero(bad), np.flatnonzero(~bad), values[~bad])
    result = support.quietly(mect.estimate, proj, paper, mask=mask, fill=True)
    np.testing.assert_allclose(result.sino, expected.sino, rtol=1e-6)
    np.testing.assert_array_equal(result.status, expected.status)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("paralyzable", [False, True])
def test_dead_time_and_another_flat_exposure_are_undone(paper, paralyzable, cumulative):
    sino, dead_time = np.outer([1.2, 2.2, 0.1], np.linspace(0, 20, 50)), 4e-9

    def recorded(counts, exposure):
        busy = counts.sum(axis=0) / exposure * dead_time
        bins = counts * (np.exp(-busy) if paralyzable else 1 / (1 + busy))
        return bins[::-1].cumsum(axis=0)[::-1] if cumulative else bins

    options = {"exposure": 0.1, "flat_exposure": 0.5, "dead_time": dead_time, "paralyzable": paralyzable}
    options |= {"cumulative": cumulative, "bias_correction": False}
    proj, flat = recorded(paper.forward(sino), 0.1), recorded(5 * paper.air, 0.5)
    assert_alike(mect.decompose(proj, paper, flat, **options), sino, paper)
    proj[:, 0] *= 5
    assert support.quietly(mect.estimate, proj, paper, flat, **options).status[0] & Status.SATURATED


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 2e-6), ("float32", 3e-5)])
def test_a_paralyzable_counter_is_corrected_up_to_its_peak(dtype, tolerance):
    system = mect.System([60], [[1e7]], ["water"])
    true = 1e7 * np.linspace(1e-3, 0.99, 500)[None]
    recorded = (true * np.exp(-1e-7 * true)).astype(dtype)
    sino = support.quietly(mect.decompose, recorded, system, dead_time=1e-7, paralyzable=True, bias_correction=False)
    np.testing.assert_allclose(system.forward(sino), true, rtol=tolerance)


def test_a_dask_array_gives_a_lazy_and_equal_result(scan, paper):
    da = pytest.importorskip("dask.array")
    system = paper.filtered("Al", np.linspace(0, 0.02, 240).reshape(6, 40))
    lazy = mect.decompose(da.from_array(scan.proj, chunks=(1, 7, 4, 11)), system, scan.flat, scan.dark)
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(lazy.compute(), mect.decompose(scan.proj, system, scan.flat, scan.dark))
