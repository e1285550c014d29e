"""A 256 × 256 detector with 1 keV of threshold dispersion: python benchmarks/calibration.py"""

import resource
import time

import numpy as np
import scipy.interpolate
from common import best_times, decomposer, describe_machine

import tomopy_mect as mect

import support

MATERIALS = ["Al", "PMMA"]
SLABS = support.wedge(np.linspace(0, 3, 5), np.linspace(0, 24, 6))
TUBE, SIDE, VIEWS = support.tube(), 256, 180
SHIFTS = np.linspace(-5, 5, 41)


def above(threshold, shifts, layers):
    """Mean counts above a threshold that is shifted for each pixel, `(objects, *shifts.shape)`."""
    one = mect.Basis(["compton"])
    table = [
        support.behind(mect.System.binned(TUBE, [threshold + s, np.inf], one, resolution=8), layers)[0] for s in SHIFTS
    ]
    return np.moveaxis(scipy.interpolate.CubicSpline(SHIFTS, table)(shifts), -1, 0)


def bins(thresholds, shifts, layers):
    counters = np.array([above(t, s, layers) for t, s in zip(thresholds, shifts, strict=True)])
    return -np.diff(counters, axis=0, append=0)


def measure(thresholds):
    rng = np.random.default_rng(0)
    shifts = rng.normal(size=(len(thresholds), SIDE, SIDE))
    shared = mect.System.binned(TUBE, [*thresholds, np.inf], mect.Basis(MATERIALS), resolution=8)
    slabs = rng.poisson(10 * bins(thresholds, shifts, dict(zip(MATERIALS, SLABS, strict=True)))) / 10
    flat = bins(thresholds, shifts, {"water": np.zeros(1)}).astype(np.float32)
    start = time.perf_counter()
    calibration = mect.calibrate(slabs, SLABS, MATERIALS, flat=flat)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    disc = {"water": np.sqrt(np.maximum(20**2 - (0.18 * (np.arange(SIDE) - 127.5)) ** 2, 0))}
    # The first row, each column behind its own chord: the diagonal of every chord at every pixel.
    frame = np.einsum("mxx->mx", bins(thresholds, shifts[:, 0], disc))

    def image(model, row, air):
        proj = np.broadcast_to(row[:, None, None], (len(row), 2, SIDE, SIDE))
        sino = support.quietly(mect.decompose, proj, model, air)[:, :1, :1].repeat(VIEWS, axis=1)
        images = mect.recon(sino, np.radians(np.arange(VIEWS)), pixel_size=0.09)
        return mect.monochromatic(images, model.basis, 70)[0, 64:-64, 64:-64]

    ideal = image(shared, support.behind(shared, disc), None)
    before, after = ((image(model, frame, flat) - ideal).std() for model in (shared, calibration))

    # For the time, a flat piece of water, which every pixel sees with its own thresholds.
    mean = bins(thresholds, shifts, {"water": np.linspace(0, 20, 32)})
    proj = rng.poisson(mean).astype(np.float32)
    nominal = rng.poisson(bins(thresholds, 0 * shifts, {"water": np.linspace(0, 20, 32)})).astype(np.float32)
    air = np.broadcast_to(shared.air[:, None, None], flat[:, 0].shape)
    own, plain = best_times(decomposer(proj, calibration, flat), decomposer(nominal, shared, air), repeats=15)
    print(f"| {len(thresholds)} | {seconds:.1f} | {peak:.0f} | {before / after:.0f} | {own / plain:.1f} |")


if __name__ == "__main__":
    print(describe_machine())
    print("| bins | seconds to calibrate | peak MB | rings, times less | decompose, × shared system |")
    print("|---|---|---|---|---|")
    measure([25, 60])
    measure([25, 55, 85])
    measure([25, 45, 60, 75, 100])
