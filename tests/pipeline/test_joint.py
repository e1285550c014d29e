import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.cli import main
from tomopy_mect.reconstruction.joint.slices import Joint

import scenes
import slices
import support
from slices import Spot

SYSTEM = scenes.counter(2e4)
THETA = np.radians(np.arange(0, 360, 5.0))
SPOTS = [Spot((1, 0), 5), Spot((-1, 2.7), 1.2, 2, 1)]


def counts(rays, rows=3, system=SYSTEM):
    return support.noisy(np.repeat(system.forward(slices.integrals(SPOTS, rays)), rows, axis=2))


@pytest.fixture
def parallel(tmp_path):
    scan = mect.Scan(counts(slices.parallel_rays(THETA, 48, 0.25, 24.6)), theta=THETA, pixel_size=0.25)
    mect.write_scan(tmp_path / "scan.h5", scan)
    return scan, tmp_path / "scan.h5"


def test_the_command_gives_the_images_of_the_call_and_their_maps(tmp_path):
    fan = mect.FanBeam(30, 60, 0.5, 22.0)
    scan = mect.Scan(counts(slices.fan_rays(THETA, 48, fan), 1), theta=-THETA)
    mect.write_scan(tmp_path / "scan.h5", scan)
    mect.write_system(tmp_path / "system.h5", SYSTEM)
    words = f"joint {tmp_path}/scan.h5 --system {tmp_path}/system.h5 -o {tmp_path}/out.h5 --pixel-size-mm 5 --reverse"
    assert not main(
        [
            *words.split(),
            *["--fan-mm", "300", "600", "--center", "22", "--strength", "2", "--energy", "60", "--width", "44"],
        ]
    )
    result = mect.read_result(tmp_path / "out.h5")
    expected = mect.recon_joint(scan, SYSTEM, THETA, geometry=fan, strength=2, num_gridx=44, num_gridy=44)
    assert result.data == pytest.approx(expected, abs=0.01)
    assert result.pixel_size == 0.25
    assert result.maps["mu_60keV"][0, 22, 12] == pytest.approx(mect.attenuation("water", 60), rel=0.02)


def test_the_centre_is_found(parallel, tmp_path):
    scan, path = parallel
    mect.recon_joint_file(path, SYSTEM, tmp_path / "out.h5", center="auto")
    expected = mect.recon_joint(scan, SYSTEM, pixel_size=0.25, center=24.6)
    assert np.std(mect.read_result(tmp_path / "out.h5").data - expected) < 0.02


def test_a_stopped_run_goes_on_from_its_last_slice(parallel, tmp_path, monkeypatch):
    (scan, path), solve, rows = parallel, Joint.solve, []

    def failing_once(self, row):
        rows.append(row)
        if rows == [0, 1]:
            raise KeyboardInterrupt
        return solve(self, row)

    expected = mect.recon_joint(scan, SYSTEM, pixel_size=0.25, center=24.6)
    monkeypatch.setattr(Joint, "solve", failing_once)
    options = {"center": 24.6, "ncore": 1, "resume": True}
    with pytest.raises(KeyboardInterrupt):
        mect.recon_joint_file(path, SYSTEM, tmp_path / "out.h5", **options)
    with pytest.raises(ValueError, match="settings changed"):
        mect.recon_joint_file(path, SYSTEM, tmp_path / "out.h5", strength=2, **options)
    mect.recon_joint_file(path, SYSTEM, tmp_path / "out.h5", **options)
    assert rows == [0, 1, 1, 2]
    assert np.array_equal(mect.read_result(tmp_path / "out.h5").data, expected)


def test_a_cluster_gives_the_local_images(parallel, tmp_path):
    distributed = pytest.importorskip("distributed")
    scan, path = parallel
    local = {"processes": False, "dashboard_address": None, "protocol": "tcp://", "host": "127.0.0.1"}
    with distributed.LocalCluster(n_workers=1, **local) as cluster:
        mect.recon_joint_file(path, SYSTEM, tmp_path / "out.h5", center=24.6, scheduler=cluster.scheduler_address)
    expected = mect.recon_joint(scan, SYSTEM, pixel_size=0.25, center=24.6)
    assert np.array_equal(mect.read_result(tmp_path / "out.h5").data, expected)


def test_interleaved_frames_and_separate_files_keep_their_own_angles(tmp_path):
    system, theta = scenes.panel(1e5), np.array([THETA, THETA + np.radians(2.5)])
    proj = np.array([counts(slices.parallel_rays(own, 48, 0.25), 1, system)[m] for m, own in enumerate(theta)])
    mect.write_scan(tmp_path / "both.h5", mect.Scan(proj.swapaxes(0, 1).reshape(1, -1, 1, 48), theta=theta.T.ravel()))
    for m in range(2):
        mect.write_scan(tmp_path / f"{m}.h5", mect.Scan(proj[m : m + 1], theta=theta[m]))
    expected = mect.recon_joint(proj, system, theta, pixel_size=0.25)
    for source, options in (tmp_path / "both.h5", {"interleaved": 2}), ([tmp_path / "0.h5", tmp_path / "1.h5"], {}):
        mect.recon_joint_file(source, system, tmp_path / "out.h5", pixel_size=0.25, overwrite=True, **options)
        assert mect.read_result(tmp_path / "out.h5").data == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"), [({"memory": "100kB"}, "raise memory"), ({"nonnegative": True}, "no use for nonnegative")]
)
def test_bad_options_write_nothing(parallel, tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        mect.recon_joint_file(parallel[1], SYSTEM, tmp_path / "out.h5", center=24.6, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]
