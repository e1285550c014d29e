import importlib
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import tomopy_mect as mect

import support

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def real(package):
    """TomoPy or dxchange itself, never a stand-in."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return importlib.import_module(package)
    except ImportError as error:
        pytest.skip(f"the real {package} is absent ({error}): see environment.yml")


def pytest_runtest_setup(item):
    for package in ("tomopy", "dxchange"):
        if item.get_closest_marker(package):
            real(package)


@pytest.fixture(scope="session", autouse=True)
def kernels(worker_id, tube):
    """On a fresh checkout, each of two workers compiles the general kernel for some numbers of bases.

    Its modes share their costly pieces, which only the process that compiled them has.
    """
    for count in {"gw0": (2, 4), "gw1": (3, 1)}.get(worker_id, ()):
        for bins in {count + 1, max(count, 2)}:  # with no bin to spare, a K-edge makes a fold
            edges = np.geomspace(20, 80, bins + 1)
            plain = mect.System.binned(tube, edges, ["water", "I", "Gd", "bone"][:count])
            counts = support.behind(plain, {"iron": np.array([0, 5, 1e3])})
            support.quietly(mect.decompose, counts, plain, bias_correction=False)
            support.quietly(mect.decompose, counts, plain)
            if count == 3 or (count < 3 and bins > count):
                support.quietly(mect.decompose, counts, plain.filtered("Al", [0.0, 0.1, 0.1]))


@pytest.fixture(scope="session")
def tomopy():
    return real("tomopy")


@pytest.fixture(scope="session")
def dxchange():
    return real("dxchange")


@pytest.fixture(scope="session")
def data():
    """The folder of outside data."""
    if not os.environ.get("MECT_TEST_DATA"):
        pytest.skip("MECT_TEST_DATA does not name the folder of outside data")
    return Path(os.environ["MECT_TEST_DATA"])


@pytest.fixture(scope="session")
def tube():
    """The paper's source: 1e7 photons at 160 kVp, on 1 keV samples at half-integers."""
    return support.tube()


@pytest.fixture(scope="session")
def paper(tube):
    """The paper's three ideal bins."""
    return mect.System.binned(tube, [30, 75, 100, 160])


@pytest.fixture(scope="session")
def scan(paper):
    return support.small_scan(paper)


@pytest.fixture
def scan_file(scan, tmp_path):
    mect.write_scan(tmp_path / "scan.h5", scan)
    return tmp_path / "scan.h5"
