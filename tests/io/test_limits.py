"""The limits that docs/large-scans.md states, and damage that the HDF5 library does not survive."""

import os
import resource
import subprocess
import sys

import h5py
import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.cli import main
from tomopy_mect.io import hdf5
from tomopy_mect.io.tables.columns import read_angles
from tomopy_mect.io.tables.responses import read_response

import scenes

FINEST = """
import numpy as np, tomopy_mect as mect
keV = np.linspace(20, 120, 100_000)
falling = mect.Basis.from_table([10, 200], [[1, 0.1], [50, 0.2]], ["a", "b"])
system = mect.System.binned(mect.Spectrum(keV, 1200 / keV - 10), [20, 60, 120], falling)
print(*mect.decompose(system.forward([2, 0.1]), system).round(2))
"""


def test_the_most_energies_decompose_in_4_gb():
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))

    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", FINEST], preexec_fn=cap, env=environment, capture_output=True, text=True
    )
    assert done.stdout == "2.0 0.1\n", done.stderr


def test_what_is_past_a_limit_is_refused_unread(tmp_path):
    (tmp_path / "angles.txt").write_text("1\n" * 600_000)
    with pytest.raises(ValueError, match="more than 500000 rows"):
        read_angles(tmp_path / "angles.txt")
    np.lib.format.open_memmap(tmp_path / "response.npy", "w+", "u1", (5001, 5000))
    with pytest.raises(ValueError, match="limit for a response"):
        read_response(tmp_path / "response.npy", np.ones(5000), {})
    mect.write_system(tmp_path / "system.h5", scenes.counter())
    with h5py.File(tmp_path / "system.h5", "r+") as root:
        del root["process/system/energies"]
        root.create_dataset("process/system/energies", (10**11,), "f8", chunks=(1000,))
    with pytest.raises(ValueError, match="the limit is 100000"):
        mect.read_system(tmp_path / "system.h5")


def test_a_command_survives_a_file_on_which_the_library_spins(scan_file, monkeypatch, capsys):
    def spin(*_):
        while True:
            pass

    monkeypatch.setattr(hdf5, "_SPINNING_SECONDS", 0.05)
    monkeypatch.setattr(h5py.Group, "visititems", spin)
    assert main(["info", str(scan_file)]) == 2
    assert "hangs or crashes" in capsys.readouterr().err
