"""A program written against a release keeps working, and what a release stored opens whole.

Each folder here is named for a released commit, and holds what `record.py` kept of it.
"""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import tifffile

import tomopy_mect as mect
from tomopy_mect.cli import main

import support

HERE = Path(__file__).parent
RECORD = runpy.run_path(str(HERE / "record.py"))
# Users get these from our calls, and never make them.
NEVER_CALLED = {"Calibration", "Estimate", "Finding", "Invertibility", "Result"}


@pytest.fixture(params=sorted(path.parent.name for path in HERE.glob("*/interface.json")))
def release(request):
    return HERE / request.param


def offered(release, part):
    return json.loads((release / "interface.json").read_text(encoding="utf-8"))[part]


def names(words):
    return [word.strip("*=") for word in words.split()]


def required(words):
    return {word.strip("*") for word in words.split() if not word.endswith("=")}


def positional(words):
    return [word.strip("=") for word in words.split() if not word.startswith("*")]


def test_every_call_takes_the_arguments_that_it_took(release):
    today = RECORD["signatures"]()
    for name, then in offered(release, "signatures").items():
        assert name in today
        if name not in NEVER_CALLED:
            assert set(names(then)) <= set(names(today[name])), name
            assert required(today[name]) <= required(then), name
            assert positional(today[name])[: len(positional(then))] == positional(then), name


def test_every_command_takes_the_flags_that_it_took(release):
    today = RECORD["flags"]()
    for command, then in offered(release, "flags").items():
        assert set(names(then)) <= set(names(today[command])), command
        assert required(today[command]) <= required(then), command


def test_every_stored_value_reads_as_it_did(release):
    today = RECORD["contents"](release)
    with np.load(release / "contents.npz") as then:
        for key, value in then.items():
            assert (today[key].shape, today[key].dtype) == (value.shape, value.dtype), key
            if value.dtype.kind == "f":
                np.testing.assert_allclose(today[key], value, rtol=1e-7, err_msg=key)
            else:
                np.testing.assert_array_equal(today[key], value, err_msg=key)


def test_the_commands_take_the_stored_files(release, tmp_path, monkeypatch):
    monkeypatch.chdir(release)
    for i, line in enumerate(
        [
            "decompose scan_tiff --system per_pixel.h5",
            "decompose scan.h5 --system sino.h5 --fill",
            "recon sino.h5 --pixel-size-mm 5",
            "convert images.h5 --format tiff",
            "report sino.h5 images.h5",
        ]
    ):
        assert main([*line.split(), "-o", str(tmp_path / str(i))]) == 0, line
    for file, stored in (("1", "sino.h5"), ("2", "images.h5")):
        np.testing.assert_allclose(mect.read_result(tmp_path / file).data, mect.read_result(stored).data, atol=0.01)
    for stack in Path("images_tiff").glob("*.tif"):
        np.testing.assert_array_equal(tifffile.imread(tmp_path / "3" / stack.name), tifffile.imread(stack))


def test_options_that_stood_in_no_signature_are_still_taken(release, tmp_path):
    scan, system = mect.read_scan(release / "scan.h5"), mect.read_system(release / "typed.toml")
    options = {"mask": scan.mask, "sentinel": 7, "fill": True, "exposure": 2, "flat_exposure": 2, "dead_time": 1e-15}
    options |= {"paralyzable": True, "nonnegative": False, "bias_correction": False, "solver": "safeguarded"}
    reading = {"flat": release / "scan.h5", "dark": release / "scan.h5", "theta": scan.theta, "theta_unit": "radians"}
    reading |= dict.fromkeys(["decimal", "dataset", "flat_dataset", "dark_dataset", "theta_dataset", "axes", "entry"])
    reading |= {"channels": None, "interleaved": None, "align_angles": False, "reader_options": None}
    support.quietly(mect.decompose_file, release / "scan.h5", system, tmp_path / "sino.h5", **options, **reading)
    in_memory = support.quietly(mect.decompose, scan.proj, system, scan.flat, scan.dark, cumulative=True, **options)
    for sino in (in_memory, mect.read_result(tmp_path / "sino.h5").data):
        np.testing.assert_allclose(sino, mect.read_result(release / "sino.h5").data, atol=0.01)
    support.assert_same_scan(mect.read_scan(release / "scan.h5", **reading), scan)
