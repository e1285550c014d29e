"""The figures of docs/validation.md that are not the paper's: python benchmarks/accuracy.py"""

import importlib.util
import itertools

import numpy as np
from common import DATA

import tomopy_mect as mect
from tomopy_mect.decomposition.solvers.cascade import cascade_for

import jobs
import scenes
import support

TUBE = support.tube()
PAPER = mect.System.binned(TUBE, [30, 75, 100, 160])


def bias():
    print("| counts in the weakest bin | 2 bins | 3 bins | 5 bins |\n|---|---|---|---|")
    for least in (3, 10, 30, 100, 300, 1000):
        cells = []
        for bins in (2, 3, 5):
            ours, exact = (
                np.abs(jobs.bias_and_spread(*jobs.dim_ray(bins, least), 2_000_000, bias_correction=on)[0]).max()
                for on in (True, False)
            )
            cells.append(f"{ours:.3f} ({exact:.3f})")
        print(f"| {least} |", " | ".join(cells), "|")


def bias_warning():
    rows = []
    for seed, heavy in itertools.product(range(510_000, 510_500), (False, True)):
        try:
            system, truth, counts = jobs.known_job(seed, 256, DATA, heavy)
        except ValueError:
            continue
        result, told = scenes.told(mect.estimate, counts, system)
        sound = result.status <= mect.Status.ZERO_COUNT
        depth = np.log(system.air.sum() / system.forward(truth).sum(axis=0))[sound]
        if not depth.any():
            continue
        sizes = cascade_for(system).system.sizes[:, None]
        errors, parts = sizes * (result.sino - truth)[:, sound], sizes * truth[:, sound]
        spans = [_bias_span(errors, parts, weights) for weights in (depth**2, depth >= np.quantile(depth, 0.98))]
        biased, exact = spans[0][0] > 0.03, max(most for _, most in spans) < 0.015
        rows.append((biased, exact, any("A bias remains" in text for text in told), bool(told)))
    biased, exact, warned, any_warning = np.array(rows).T
    print(
        f"Of {len(rows)} random jobs, {biased.sum()} are biased by over 3%: {(biased & warned).sum()} are told so, and "
        f"{(biased & ~any_warning).sum()} get no warning at all. Of {exact.sum()} that are within 1.5%, also in their "
        f"darkest rays, {(exact & warned).sum()} are warned of a bias."
    )


def _bias_span(errors, parts, weights):
    """The least and the most that the worst basis's mean error may be, as a share of the mean attenuation."""
    weights = weights / weights.sum()
    mean = errors @ weights
    doubt = 3 * np.sqrt((errors - mean[:, None]) ** 2 @ weights**2)
    return [(np.abs(mean) + sign * doubt).max() / abs(parts.sum(axis=0) @ weights) for sign in (-1, 1)]


def low_counts():
    dim = mect.System.binned(TUBE.scaled(3000), [30, 75, 100, 160])
    counts, true = support.noisy(support.behind(dim, {"water": 20}), 400_000), 20 * mect.attenuation("water", 75.5)
    for on in (False, True):
        tau = mect.monochromatic(mect.decompose(counts, dim, bias_correction=on), dim.basis, 75.5)
        print(f"τ through 20 cm of water at 3000 photons, bias_correction={on}: {tau.mean() / true - 1:+.2%}")
    if not DATA:
        return
    system = support.realistic(DATA, basis=mect.Basis(["I", "Gd", "water"]))
    counts = support.noisy(system.forward([0.02, 0, 20]), 400_000)
    for on in (False, True):
        result = mect.estimate(counts, system, bias_correction=on)
        iodine, flagged = result.sino[0] / 0.02 - 1, result.status != 0
        print(
            f"Iodine, bias_correction={on}: {iodine.mean():+.1%}, and {iodine[~flagged].mean():+.1%} without the "
            f"{flagged.mean():.2%} that are flagged"
        )
    thorax, record = support.thorax(DATA)
    result = mect.estimate(record.S, thorax)
    print(f"Thorax: {np.mean(result.status != 0):.1%} flagged, the largest value {np.abs(result.sino).max():.0f} g/cm²")


def uncertainty():
    print("| σ of a ray over its spread | 1% are under | 5% under | 5% over | 1% over |\n|---|---|---|---|---|")
    for heavy, covariance in itertools.product((False, True), (mect.ray_covariance, mect.crlb)):
        ratios = []
        for seed in range(200, 300):
            rng = np.random.default_rng(seed)
            system, _ = jobs.random_system(rng, DATA)
            mean = support.behind(system, jobs.random_object(rng, system, heavy=heavy)[0])[:, 8, [30, 50, 128, 160]]
            sound = (mect.estimate(support.noisy(mean, 500), system).status > 0).mean(axis=1) < 0.01
            ratios.extend(jobs.stated_over_spread(covariance, system, mean, 4000)[:, sound].ravel())
        cells = " | ".join(f"{ratio:.2f}" for ratio in np.quantile(ratios, [0.01, 0.05, 0.95, 0.99], method="nearest"))
        print(f"| {'heavy' if heavy else 'light'} discs, `{covariance.__name__}` | {cells} |")


def denoising():
    phantom, fan, theta = mect.Phantom.resolution(), support.paper_fan(28), np.radians(np.arange(360))
    scans = (mect.simulate(phantom, PAPER, theta, fan, 245, noise=noise, seed=1) for noise in (False, True))
    rebinned = [mect.fan_to_parallel(mect.decompose(scan, PAPER), theta, fan) for scan in scans]
    clean, noisy = (mect.recon(sino, angles, pixel_size=size)[:, 0] for sino, angles, size in rebinned)
    inside = phantom.image(75.5, 245, rebinned[0][2]) > 0
    before, after = (
        np.sqrt(((images - clean)[:, inside] ** 2).mean(axis=1)) for images in (noisy, mect.denoise(noisy))
    )
    print("Denoising cuts the RMS errors", (before / after).round(1), "times")


def calibration():
    system, materials = (
        mect.System.binned(TUBE, [25, 60, 160], mect.Basis(["Al", "PMMA"]), resolution=8),
        ["Al", "PMMA"],
    )
    slabs = support.wedge(np.linspace(0, 3, 11), np.linspace(1, 15, 13))
    unseen = np.random.default_rng(1).uniform([0, 1], [3, 15], (1000, 2)).T
    for scatter in support.SCATTER:
        counts, tests = (
            support.noisy(support.behind_slabs(system, slabs, scatter)),
            support.behind_slabs(system, unseen, scatter),
        )
        ours = mect.decompose(tests, mect.calibrate(counts, slabs, materials)) / [[2.7], [1.19]]
        errors = [
            10 * np.sqrt(((cm - unseen) ** 2).mean(axis=1)).round(4)
            for cm in (ours, support.cubic(counts, slabs, tests))
        ]
        print(f"Calibration with {scatter} scatter, RMS mm of Al and PMMA: {errors[0]}, and a cubic's {errors[1]}")


def gridrec():
    if importlib.util.find_spec("tomopy"):
        theta = np.linspace(0, np.pi, 800, endpoint=False)
        for algorithm in (None, "gridrec"):
            image = mect.recon(
                support.disc_sinogram(512, theta, 255.5)[None, :, None], theta, pixel_size=1, algorithm=algorithm
            )
            values, air, _ = support.measure_disc(image[0, 0])
            print(f"{algorithm or 'fbp'}: a unit disc's centre, rim and insert are {values.round(4)}, air {air:.4f}")


if __name__ == "__main__":
    for section in (bias, bias_warning, low_counts, uncertainty, denoising, calibration, gridrec):
        section()
