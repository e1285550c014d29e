import json
import multiprocessing
import os
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.io.partial import claim, journal_of
from tomopy_mect.pipeline import running

import support

# Many small chunks, each slow enough to be caught in the middle.
OPTIONS = {"memory": "150kB", "solver": "safeguarded"}


@pytest.fixture(scope="module")
def reference(tmp_path_factory, paper):
    folder = tmp_path_factory.mktemp("reference")
    mect.write_scan(folder / "scan.h5", support.small_scan(paper, frames=120, rows=48, columns=48))
    mect.decompose_file(folder / "scan.h5", paper, folder / "sino.h5", **OPTIONS)
    return folder


def datasets(path):
    found = {}
    with h5py.File(path) as root:
        root.visititems(lambda name, node: found.update({name: node[()]}) if isinstance(node, h5py.Dataset) else None)
    return found


def finished_chunks(output):
    journal = journal_of(output)
    return journal.read_bytes().count(b'"chunk"') if journal.exists() else 0


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def in_child(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    return child


def interrupt(scan, system, output, chunks=1, delay=0.0):
    before = finished_chunks(output)
    child = in_child(lambda: mect.decompose_file(scan, system, output, resume=True, **OPTIONS))
    wait_for(lambda: finished_chunks(output) >= before + chunks)
    time.sleep(delay)
    child.kill()
    child.join()
    assert child.exitcode == -signal.SIGKILL


def test_twenty_kills_change_nothing(reference, paper, tmp_path):
    rng, output = np.random.default_rng(0), tmp_path / "sino.h5"
    for _ in range(20):
        interrupt(reference / "scan.h5", paper, output, rng.integers(0, 3), rng.uniform(0, 0.02))
        assert not any(h5py.is_hdf5(path) and finished_chunks(output) for path in tmp_path.iterdir())
        assert not output.exists()
    assert finished_chunks(output) > 10
    mect.decompose_file(reference / "scan.h5", paper, output, resume=True, **OPTIONS | {"memory": "1GB"})
    np.testing.assert_equal(datasets(output), datasets(reference / "sino.h5"))
    assert list(tmp_path.iterdir()) == [output]

    finished = output.stat().st_mtime_ns
    mect.decompose_file(reference / "scan.h5", paper, output, resume=True, **OPTIONS)
    assert output.stat().st_mtime_ns == finished


def test_resume_refuses_another_input_or_other_settings(reference, paper, tmp_path):
    scan, output = tmp_path / "scan.h5", tmp_path / "sino.h5"
    scan.write_bytes((reference / "scan.h5").read_bytes())
    interrupt(scan, paper, output)
    with pytest.raises(FileExistsError, match="unfinished: pass --resume"):
        mect.decompose_file(scan, paper, output, **OPTIONS)
    for system, options in ((paper, {"fill": True}), (paper.filtered("Al", 0.01), {})):
        with pytest.raises(ValueError, match="the settings changed"):
            mect.decompose_file(scan, system, output, resume=True, **OPTIONS, **options)
    with h5py.File(scan, "r+") as root:
        root["exchange/data"][0, 0, 0] += 1
    with pytest.raises(ValueError, match="the input changed"):
        mect.decompose_file(scan, paper, output, resume=True, **OPTIONS)
    mect.decompose_file(scan, paper, output, overwrite=True)
    assert sorted(tmp_path.iterdir()) == [scan, output]


def test_a_chunk_that_never_reached_the_disk_is_done_again(reference, paper, tmp_path):
    interrupt(reference / "scan.h5", paper, tmp_path / "sino.h5", chunks=5)
    header = json.loads((tmp_path / "sino.h5.progress").read_text().split("\n")[2])
    with next(tmp_path.glob("*.partial")).open("r+b") as partial:
        partial.seek(header["slots"][0][0])
        partial.write(bytes(64))
    mect.decompose_file(reference / "scan.h5", paper, tmp_path / "sino.h5", resume=True, **OPTIONS)
    np.testing.assert_equal(datasets(tmp_path / "sino.h5"), datasets(reference / "sino.h5"))


def test_a_write_that_finds_no_room_can_be_resumed(reference, paper, tmp_path):
    output = tmp_path / "sino.h5"
    interrupt(reference / "scan.h5", paper, output, chunks=3)

    def without_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000, 1_500_000))
        with pytest.raises(OSError, match="no room.*--resume"):
            mect.decompose_file(reference / "scan.h5", paper, output, resume=True, **OPTIONS)

    (child := in_child(without_room)).join()
    assert (child.exitcode, output.exists()) == (0, False)
    mect.decompose_file(reference / "scan.h5", paper, output, resume=True, **OPTIONS)
    np.testing.assert_equal(datasets(output), datasets(reference / "sino.h5"))


def test_a_second_run_on_one_output_is_refused(reference, paper, tmp_path):
    with claim(tmp_path / "sino.h5"), pytest.raises(FileExistsError, match="another run"):
        mect.decompose_file(reference / "scan.h5", paper, tmp_path / "sino.h5", overwrite=True)
    for folder in (tmp_path / "stacks", tmp_path):
        with claim(folder), pytest.raises(FileExistsError, match="another run"):
            mect.convert_file(reference / "scan.h5", folder, format="tiff", overwrite=True)
    assert not list(tmp_path.iterdir())


def test_a_cluster_that_loses_a_worker_gives_the_same_files(reference, paper, tmp_path):
    distributed = pytest.importorskip("distributed")
    output, local = tmp_path / "sino.h5", {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, ThreadPoolExecutor() as pool:
        address, options = cluster.scheduler_address, OPTIONS | {"memory": "400kB"}
        run = pool.submit(mect.decompose_file, reference / "scan.h5", paper, output, scheduler=address, **options)
        wait_for(lambda: finished_chunks(output) >= 5 or run.done())
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        assert not run.done()
        run.result()
        mect.recon_file(output, tmp_path / "far.h5", pixel_size=0.3, energies=[60], scheduler=address, memory="2MB")
    np.testing.assert_equal(datasets(output), datasets(reference / "sino.h5"))
    mect.recon_file(output, tmp_path / "near.h5", pixel_size=0.3, energies=[60])
    np.testing.assert_equal(datasets(tmp_path / "far.h5"), datasets(tmp_path / "near.h5"))


def test_a_cluster_without_workers_is_told_of_and_waited_for(reference, paper, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    local, told = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}, []
    monkeypatch.setattr(running, "_PATIENCE_SECONDS", 0.1)
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster:
        monkeypatch.setattr(running, "warn", lambda texts: (told.extend(texts), cluster.scale(1)))
        mect.recon_file(reference / "sino.h5", tmp_path / "far.h5", pixel_size=0.3, scheduler=cluster.scheduler_address)
    assert len(told) == 1 and "has no workers" in told[0]
    assert mect.read_result(tmp_path / "far.h5").data.any()


@pytest.mark.parametrize("there", [False, True])
def test_a_tiff_folder_resumes_after_a_kill_and_shows_nothing_before(reference, tmp_path, there):
    output, options = tmp_path / "stacks", {"format": "tiff", "memory": "100kB", "resume": True}
    if there:
        output.mkdir()
    child = in_child(lambda: mect.convert_file(reference / "scan.h5", output, **options))
    wait_for(lambda: finished_chunks(output) >= 5)
    child.kill()
    child.join()
    assert (output.exists(), list(output.glob("[!.]*"))) == (there, [])
    with pytest.raises((FileNotFoundError, ValueError), match="no such file|unfinished"):
        mect.read_scan(output)
    mect.convert_file(reference / "scan.h5", output, **options)
    np.testing.assert_array_equal(mect.read_scan(output).proj, mect.read_scan(reference / "scan.h5").proj)
    assert (list(tmp_path.iterdir()), list(output.glob(".*"))) == ([output], [])

    finished = (output / "bin_0.tif").stat().st_mtime_ns
    mect.convert_file(reference / "scan.h5", output, **options)
    assert (output / "bin_0.tif").stat().st_mtime_ns == finished


@pytest.mark.parametrize("room", [100, 3000, 9000, 30_000, 300_000])
@pytest.mark.parametrize("kind", ["exchange", "tiff", "array"])
def test_a_disk_that_fills_while_an_output_is_laid_out_is_an_error_that_leaves_nothing(reference, tmp_path, room, kind):
    def without_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        with pytest.raises(OSError, match="no room|too large"):
            if kind == "array":
                mect.write_scan(tmp_path / "out", mect.read_scan(reference / "scan.h5"))
            else:
                mect.convert_file(reference / "scan.h5", tmp_path / "out", format=kind)

    (child := in_child(without_room)).join()
    assert (child.exitcode, list(tmp_path.iterdir())) == (0, [])
