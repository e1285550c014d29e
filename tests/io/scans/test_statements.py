"""What files state is used, and held against itself. The object is 2 g/cm² of water and 0.2 of aluminium."""

import dataclasses

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

import tomopy_mect as mect
from tomopy_mect.cli import main

import scenes
import support
from support import write_hdf5

SYSTEM, TRUTH = scenes.counter(3e4), [2, 0.2]
MEAN, THETA = SYSTEM.forward(TRUTH), np.arange(30) * 6.0
DETECTOR = "entry/instrument/detector/"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def frames(values, dtype=np.float32):
    return np.multiply.outer(values, np.ones((4, 16))).astype(dtype)


def assert_solved(source, system=SYSTEM, options=None, **reading):
    """In every ray: from the files, from a Scan, and after conversion to each of our formats."""
    mect.decompose_file(source, system, "sino.h5", overwrite=True, **reading, **options or {})
    mect.convert_file(source, "stacks", format="tiff", overwrite=True, **reading)
    mect.convert_file("stacks", "again.h5", overwrite=True)
    scans = mect.read_scan(source, proj=(1, None, 2), **reading), mect.read_scan("again.h5")
    for sino in (mect.read_result("sino.h5").data, *(mect.decompose(scan, system, **options or {}) for scan in scans)):
        np.testing.assert_allclose(sino.T, np.broadcast_to(TRUTH, sino.T.shape), atol=5e-3)


def tomoscan(m, flat_seconds=0.1, dark=0, extra=None):
    acquisition = {
        "dark_fields/dark_field_value": [dark],
        "flat_fields/flat_exposure_time": [0.3 if flat_seconds == 0.1 else flat_seconds],
        "flat_fields/different_flat_exposure": [b"Same" if flat_seconds == 0.1 else b"Different"],
        "rotation/rotation_start": [-90.0],
        "rotation/rotation_step": [6.0],
    }
    datasets = {f"process/acquisition/{name}": value for name, value in acquisition.items()}
    datasets["measurement/instrument/detector/exposure_time"] = [0.1]
    datasets["exchange/data"] = frames(np.full(30, MEAN[m]) + dark)
    datasets["exchange/data_white"] = frames(np.full(2, SYSTEM.air[m] * flat_seconds / 0.1) + dark)
    with h5py.File(write_hdf5(f"aps{m}.h5", datasets | (extra or {})), "r+") as root:
        root.create_dataset("exchange/data_dark", (1, 4, 16), "u2", chunks=(1, 4, 16), maxshape=(None, 4, 16))
    return f"aps{m}.h5"


def test_tomoscans_dark_value_exposures_and_steps():
    files = [tomoscan(0, dark=100, flat_seconds=0.2), tomoscan(1, dark=50)]
    assert_solved(files)
    np.testing.assert_allclose(np.degrees(mect.read_scan(files).theta), THETA - 90, atol=1e-9)
    assert_solved(files, options={"exposure": 0.1})
    mect.decompose_file(files, SYSTEM, "told.h5", exposure=1, flat_exposure=[[2], [1]])
    np.testing.assert_allclose(mect.read_result("told.h5").data[:, 0, 0, 0], TRUTH, atol=5e-3)


@pytest.mark.parametrize("derived", [np.ones((30, 4, 16)), np.ones((4, 16, 16), "f4"), np.ones(30)])
def test_derived_data_in_a_further_exchange_group_is_no_bin(derived):
    assert_solved([tomoscan(m, extra={"exchange_1/data": derived}) for m in (0, 1)])


def nxtomo(m, seconds=1.0, rate=1.0, monitor=None, entry="entry"):
    key = np.repeat([2, 1, 0, 1], [1, 2, 30, 2])
    signal = np.choose(key, [MEAN[m], SYSTEM.air[m], 0]) * seconds * rate + 7
    own = {"instrument/detector/data": frames(signal), "instrument/detector/image_key": key}
    own |= {"instrument/detector/count_time": 1e3 * seconds * (key < 2), "instrument/detector/count_time@units": "ms"}
    own |= {"stage/turn": np.r_[0, 0, 0, THETA, 0, 0], "stage/turn@units": "deg"}
    own |= {} if monitor is None else {"control/data": monitor * (key < 2)}
    return {f"{entry}/{name}": value for name, value in own.items()}


@pytest.mark.parametrize("integrating", [False, True])
def test_nxtomos_count_times_and_monitor_for_each_frame(integrating):
    seconds, rate = np.r_[1, 2, 2, np.tile([1, 1.2, 0.9], 10), 2, 2], np.linspace(1, 0.8, 35)
    monitor = 200 * rate * (seconds if integrating else 1)
    write_hdf5("two.nx", nxtomo(0, seconds, rate, monitor, "low") | nxtomo(1, seconds, rate, monitor, "high"))
    assert_solved("two.nx", entry=["low", "high"])
    np.testing.assert_allclose(np.degrees(mect.read_scan("two.nx", entry="low,high").theta), THETA)
    with pytest.raises(ValueError, match="pass entry, one of high,low, or one for each bin"):
        mect.read_scan("two.nx")


def test_a_monitor_that_failed_is_told_of_and_not_applied():
    with pytest.warns(UserWarning, match="monitor /entry/control/data is not applied"):
        assert mect.read_scan(write_hdf5("a.nx", nxtomo(0, monitor=np.arange(35.0) % 9))).monitor is None
    assert mect.read_scan(write_hdf5("a.nx", nxtomo(0, monitor=np.zeros(35)))).monitor is None


def test_flats_come_from_a_file_of_any_format_with_their_own_exposure():
    seconds = "measurement/instrument/detector/exposure_time"
    scans = [write_hdf5(f"p{m}.h5", {"exchange/data": frames(np.full(30, MEAN[m])), seconds: 0.5}) for m in (0, 1)]
    for m in (0, 1):
        own = {"data": frames(np.full(3, 4 * SYSTEM.air[m])), "image_key": [1] * 3, "count_time": 2.0}
        write_hdf5(f"f{m}.nx", {DETECTOR + name: value for name, value in own.items()})
    assert_solved(scans, flat=["f0.nx", "f1.nx"])

    write_hdf5("any.h5", {"raw": frames(np.tile(MEAN, (30, 1)))})
    mect.write_scan("flat.h5", mect.Scan(frames(SYSTEM.air[:, None])))
    np.save("flat.npy", frames(SYSTEM.air))
    write_hdf5("named.h5", {"white": frames(SYSTEM.air[None])})
    for flat in ({"flat": "flat.h5"}, {"flat": "flat.npy"}, {"flat": "named.h5", "flat_dataset": "white"}):
        assert_solved("any.h5", dataset="raw", axes="theta:bin:y:x", **flat)


def eiger(name, values, thresholds, seconds=1.0, **extra):
    """The legacy format for one threshold, and that with channels for several."""
    own = {DETECTOR + key: value for key, value in extra.items()} | {DETECTOR + "count_time": seconds}
    stack = frames(np.tile(seconds * np.asarray(values), (4, 1)).round(), np.uint32)
    if len(thresholds) == 1:
        own |= {"entry/data/data_000001": stack[:, 0], DETECTOR + "threshold_energy": 1e3 * thresholds[0]}
    else:
        own |= {"entry/data/data": stack, "entry/data/channel": [b"threshold_1", b"threshold_2"]}
        own |= {f"{DETECTOR}threshold_{i}_channel/threshold_energy": 1e3 * t for i, t in enumerate(thresholds, 1)}
    return write_hdf5(f"{name}.h5", own)


def above(bins):
    return np.cumsum(bins[::-1])[::-1]


def test_thresholds_scanned_one_after_another_at_different_exposures():
    scans, flats = (
        [eiger(f"{name}{m}", above(bins)[[m]], [(20, 60)[m]], seconds[m]) for m in (0, 1)]
        for name, bins, seconds in (("p", MEAN, (10, 30)), ("f", SYSTEM.air, (20, 20)))
    )
    assert_solved(scans, flat=flats)
    with pytest.raises(ValueError, match=r"flat was taken at thresholds \[60.*scan at \[20"):
        mect.read_scan(scans, flat=flats[::-1])
    with pytest.raises(ValueError, match="falling order"):
        mect.read_scan(scans[::-1])


@pytest.mark.parametrize("bare", [False, True])
def test_two_voltages_with_two_thresholds_each(bare):
    parts = [mect.System.binned(scenes.tube(kvp, photons=1e7), [20, 50, kvp], SYSTEM.basis) for kvp in (80, 140)]
    system = mect.System.stacked(parts)
    scans = [eiger(f"p{i}", above(part.forward(TRUTH)), [20, 50]) for i, part in enumerate(parts)]
    flats = [eiger(f"f{i}", above(part.air), [20, 50]) for i, part in enumerate(parts)]
    assert_solved(scans, mect.System(system.energies, system.weights, system.basis) if bare else system, flat=flats)
    with pytest.raises(ValueError, match="those of 2 exposures.*System.stacked"):
        support.quietly(mect.decompose, mect.read_scan(scans), scenes.counter(edges=(20, 40, 60, 80, 120)))


@pytest.mark.parametrize("order", [1, -1])
def test_scans_at_two_beam_energies_are_no_counters_and_must_be_the_systems(order):
    keV = [30, 50][::order]
    system = mect.System(keV, 1e6 * np.eye(2), SYSTEM.basis)
    scans = [
        eiger(f"p{m}", system.forward(TRUTH)[[m]], [keV[m] / 2], **{"detectorSpecific/photon_energy": 1e3 * keV[m]})
        for m in (0, 1)
    ]
    assert_solved(scans, system)
    _, told = scenes.told(mect.decompose, mect.read_scan(scans[::-1]), system)
    assert f"bin 0 was taken at {keV[1]} keV, and the system has {keV[0]} keV" in told[0]


@pytest.mark.parametrize("angles", [None, THETA[:4], THETA[:4].repeat(2)])
def test_thresholds_as_successive_frames_keep_their_counts(angles):
    stack = frames(np.tile(above(100 * MEAN), 4).round(), np.int32)
    write_hdf5("p.h5", {"entry/data/data_000001": stack, DETECTOR + "threshold_energy": 2e4})
    np.save("flat.npy", frames(above(100 * SYSTEM.air)))
    reading = {"interleaved": 2, "flat": "flat.npy", "theta": None if angles is None else np.radians(angles)}
    assert mect.read_scan("p.h5", **reading).proj.dtype == np.int32
    assert_solved("p.h5", options={"cumulative": True}, **reading)


def test_cumulative_channels_in_falling_order_are_named_as_such():
    with pytest.raises(ValueError, match="falling order"):
        mect.decompose(frames(above(MEAN)[::-1, None]), SYSTEM, above(SYSTEM.air)[::-1], cumulative=True)


def test_the_legacy_mask_and_counts_above_saturation_are_left_out():
    mask = np.zeros((4, 16), np.uint32)
    mask[1, 1], mask[3, 3] = 8, 1 << 31
    extra = {"detectorSpecific/pixel_mask": mask, "saturation_value": 50_000}
    with h5py.File(eiger("p", above(MEAN), [20, 60], **extra), "r+") as root:
        root["entry/data/data"][0, 0, 2, 2] = 50_001
    expected = np.zeros((4, 4, 16))
    expected[:, 1, 1], expected[0, 2, 2] = mect.Status.MASKED, mect.Status.SATURATED
    support.quietly(mect.decompose_file, "p.h5", SYSTEM, "sino.h5")
    for result in (mect.read_result("sino.h5"), support.quietly(mect.estimate, mect.read_scan("p.h5"), SYSTEM)):
        np.testing.assert_array_equal(result.status & (mect.Status.MASKED | mect.Status.SATURATED), expected)


@pytest.mark.parametrize(("stated", "words"), [([20, 60], None), ([20, 57], "it at about 60"), ([35, 60], "below 31")])
def test_stated_thresholds_are_held_against_the_system(stated, words):
    scan = mect.Scan(frames(MEAN[:, None]), thresholds=stated)
    _, told = scenes.told(mect.decompose, scan, SYSTEM)
    assert [words in text for text in told] == ([True] if words else [])
    assert [found.name for found in mect.diagnose(scan, SYSTEM)] == (["thresholds"] if words else [])


def test_real_responses_agree_with_their_own_thresholds(data):
    xcist = np.load(data / "xcist/counting.npz")
    response, photons = (loadmat(data / f"response/{n}.mat")[n] for n in ("detectorResponse", "incidentSpectrum"))
    edges, tube = np.array([29.5, 50.5, 61.5, 71.5, 82.5, 180]), mect.Spectrum(np.arange(1.0, 151), photons.ravel())
    for system, keV in (
        (mect.System.binned(tube, edges, SYSTEM.basis, response=response), edges[:5]),
        (mect.System(xcist["energies"], xcist["weights"], SYSTEM.basis), xcist["edges"][:5]),
    ):
        scan = mect.Scan(frames(system.forward(TRUTH)[:, None]), thresholds=keV)
        assert scenes.told(mect.decompose, scan, system)[1] == []
        assert "threshold" in scenes.told(mect.decompose, dataclasses.replace(scan, thresholds=keV + 6), system)[1][0]


def test_a_dead_time_needs_the_unit_of_the_stated_exposure():
    seconds, rates = np.array([0.1, 0.2]), np.array([MEAN, SYSTEM.air]) * 10
    proj, flat = frames((rates / (1 + 2e-7 * rates.sum(axis=1, keepdims=True)) * seconds[:, None])[..., None])
    scan = mect.Scan(proj, flat, exposure=0.1, flat_exposure=0.2)
    np.testing.assert_allclose(mect.decompose(scan, SYSTEM, dead_time=2e-7, exposure=0.1)[:, 0, 0, 0], TRUTH, atol=2e-3)
    with pytest.warns(UserWarning, match="share of one frame.*Pass exposure=0.1"):
        np.testing.assert_allclose(mect.decompose(scan, SYSTEM, dead_time=2e-6)[:, 0, 0, 0], TRUTH, atol=2e-3)


@pytest.mark.parametrize(("source_m", "geometry"), [(0.1, mect.FanBeam(10, 20, 0.12)), (100, 0.12 * 1000 / 1001)])
def test_recon_takes_the_geometry_that_the_scan_stated(source_m, geometry, capsys):
    proj = scenes.cylinder(SYSTEM, 2, scenes.FULL_TURN, 96, geometry)
    lengths = {DETECTOR + "x_pixel_size": (1200, "um"), DETECTOR + "distance": (100, "mm")}
    lengths["entry/instrument/source/distance"] = -source_m, "m"
    own = {DETECTOR + "image_key": np.zeros(360), "entry/sample/rotation_angle": np.arange(360)}
    own |= {name: size for name, (size, _) in lengths.items()} | {f"{n}@units": u for n, (_, u) in lengths.items()}
    files = [str(write_hdf5(f"{m}.nx", own | {DETECTOR + "data": proj[m]})) for m in (0, 1)]
    assert main(["convert", *files, "-o", "scan.h5"]) == 0
    mect.decompose_file("scan.h5", SYSTEM, "sino.h5")
    assert (main(["recon", "sino.h5", "-o", "images.h5"]), capsys.readouterr().err) == (0, "")
    found = mect.read_result("images.h5")
    assert scenes.mean_at(found.data[:, 0], found.pixel_size, 0.2, x=1) == pytest.approx([0, 2.7], abs=0.03)
    assert mect.diagnose(files, SYSTEM) == []
    told = scenes.told(mect.recon_file, "sino.h5", "images.h5", pixel_size=0.06, overwrite=True)[1]
    assert any("states a fan beam that magnifies 2 times" in text for text in told) == (source_m < 1)


def test_recon_asks_for_a_pixel_size_that_nobody_stated():
    mect.decompose_file([tomoscan(m) for m in (0, 1)], SYSTEM, "sino.h5")
    with pytest.raises(ValueError, match="stated no pixel size: pass --pixel-size-mm"):
        mect.recon_file("sino.h5", "images.h5")


def test_slabs_are_brought_to_the_exposure_of_their_flat():
    cm = support.wedge(np.linspace(0, 1, 5), np.linspace(0, 5, 5))
    seconds = np.linspace(1, 3, cm.shape[1])
    counts = support.behind(SYSTEM, {"Al": cm[0], "PMMA": cm[1]}) * 100 * seconds
    scan = mect.Scan(frames(counts), frames(50 * SYSTEM.air), exposure=seconds, flat_exposure=0.5)
    mect.write_scan("slabs.h5", scan)
    np.savetxt("slabs.csv", cm.T, header="Al_cm PMMA_cm")
    assert main(["calibrate", "slabs.h5", "--thicknesses", "slabs.csv", "--mean-pixel", "-o", "cal.h5"]) == 0
    found = mect.decompose(support.behind(SYSTEM, {"Al": 0.4, "PMMA": 2.0}), mect.read_system("cal.h5"), SYSTEM.air)
    assert found == pytest.approx([0.4 * 2.7, 2 * 1.19], rel=0.01)


def test_what_a_file_states_through_a_broken_link_is_never_dropped_in_silence():
    gone = h5py.ExternalLink("gone.h5", "data")
    with pytest.raises(FileNotFoundError, match="gone.h5"):
        mect.read_scan(eiger("p", [5], [20], pixel_mask=gone))
    with pytest.raises(ValueError, match="does not fit the frames"):
        mect.read_scan(eiger("p", [5], [20], pixel_mask=np.zeros((3, 3))))
    with pytest.raises(FileNotFoundError, match="gone.h5"):
        mect.read_scan(tomoscan(0, extra={"exchange_1/data": frames(np.ones(30)), "exchange_1/data_white": gone}))
    with pytest.warns(UserWarning, match="control/data needs the source file gone.h5.*not applied"):
        mect.read_scan(write_hdf5("a.nx", nxtomo(0) | {"entry/control/data": gone}))


def test_a_group_that_may_be_a_bin_without_its_flat_is_told_of():
    with pytest.warns(UserWarning, match="/exchange_1 has no flat, and is left out"):
        assert len(mect.read_scan(tomoscan(0, extra={"exchange_1/data": frames(np.ones(30))})).proj) == 1
