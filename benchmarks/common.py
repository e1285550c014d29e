"""What the benchmarks share."""

import os
import platform
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import tomopy_mect as mect

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import support

DATA = Path(os.environ["MECT_TEST_DATA"]) if os.environ.get("MECT_TEST_DATA") else None
warnings.filterwarnings("ignore", category=UserWarning)


def best_times(*functions, repeats=9):
    """Each one's best time. They take turns, so that a busy spell on the machine hits all alike."""
    times = np.empty((repeats, len(functions)))
    for row in times:
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            row[i] = time.perf_counter() - start
    return times.min(axis=0)


def yardstick(proj, flat):
    """NumPy's flat field and −log, into memory already touched."""
    out = np.ones_like(proj)

    def run():
        np.divide(proj, flat, out=out)
        with np.errstate(divide="ignore"):
            np.log(out, out=out)
        np.negative(out, out=out)

    return run


def decomposer(proj, system, flat=None, ncore=1, **options):
    out = np.ones((len(system.basis), *proj.shape[1:]), np.float32)
    return lambda: mect.decompose(proj, system, flat, ncore=ncore, out=out, **options)


def noisy_scan(system, layers, frames, rows=256):
    """Poisson counts `(M, frames, rows, W)` behind `{material: (W,) cm}`, and a flat that varies by pixel."""
    rng, mean = np.random.default_rng(0), support.behind(system, layers)
    gain = rng.uniform(0.9, 1.0, (rows, mean.shape[1]))
    proj = np.stack([rng.poisson(row * gain, (frames, *gain.shape)).astype(np.float32) for row in mean])
    return proj, (system.air[:, None, None, None] * gain).astype(np.float32)


def describe_machine():
    import numba

    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    return f"{name}, {os.cpu_count()} cores, NumPy {np.__version__}, Numba {numba.__version__}"


def run_sections(*sections):
    """Those that the command line names, or else all."""
    named = {section.__name__: section for section in sections}
    print(describe_machine())
    for name in sys.argv[1:] or named:
        named[name]()
