"""The figures of docs/joint.md: python benchmarks/joint.py [section ...]

Run it on an idle machine. `rtk` needs the `bench` extra and half an hour, and it and `quail` need MECT_TEST_DATA.
"""

import importlib.util
import time
from pathlib import Path

import numpy as np
from common import DATA, best_times, run_sections

import tomopy_mect as mect

import scenes
import slices
import support
from slices import Spot

DOCS = Path(__file__).parents[1] / "docs"
# For iodine, gadolinium and water, in g/cm³.
RTK_WEIGHTS = [(6e3, 6e3, 10), (6e3, 2.4e3, 10), (15e3, 15e3, 10), (4e4, 4e4, 10), (6e3, 6e3, 30), (15e3, 15e3, 30)]


def denoised(counts, system, theta, **image):
    return mect.denoise(mect.recon(mect.decompose(counts, system, ncore=1), theta, filter_name="hann", **image))


def listed(values, digits=3):
    return ", ".join(f"{value:.{digits}f}" for value in values)


def rtk(weights=RTK_WEIGHTS):
    case = slices.Squares(DATA)
    print("| | means | RMS errors | seconds |\n|---|---|---|---|")

    def report(name, images, seconds):
        means, errors = case.score(images)
        print(f"| {name} | {listed(means, 2)} | {listed(errors)} | {seconds:.1f} |", flush=True)

    for method in denoised, mect.recon_joint:

        def run(method=method):
            return method(case.counts, case.system, case.theta, ncore=1, **case.image)

        report(method.__name__, run(), best_times(run, repeats=2)[0])
    if not importlib.util.find_spec("itk"):
        return print("RTK: skipped, the bench extra is absent")
    from rivals import rtk_mechlem

    for own in weights:
        report(f"RTK {own}", *rtk_mechlem(case.counts[:, :, 0], case.system, case.theta, case.pixel, case.side, own))


def scanned(spots, system, views, side=200, pixel=0.1, seed=0):
    theta = np.arange(views) * np.pi / views
    counts = support.noisy(system.forward(slices.integrals(spots, slices.parallel_rays(theta, side, pixel))), seed=seed)
    return [method(counts, system, theta, pixel_size=pixel)[:, 0] for method in (mect.recon_joint, denoised)]


def phantoms():
    """RMS error of water and of iodine, over that of `denoise`, and the insert that is furthest off."""
    scans = (5e4, 360), (5e3, 360), (5e6, 360), (5e4, 90)
    print("| |", " | ".join(f"{photons:g} photons, {views} views" for photons, views in scans), "|")
    for kind in "round", "textured", "smooth":
        spots, cells = slices.body(kind, 2), []
        truth, body = slices.picture(spots, 200, 0.1), slices.within(spots[0], 200, 0.1)
        for photons, views in scans:
            both = scanned(spots, scenes.counter(photons, basis=("water", "I")), views)
            ours, theirs = (np.sqrt(np.mean((images - truth)[:, body] ** 2, axis=1)) for images in both)
            inserts = [slices.within(spot, 200, 0.1) for spot in spots[1:4]]
            off = max((both[0][1][own].mean() / truth[1][own].mean() - 1 for own in inserts), key=abs)
            cells.append(f"{listed(ours / theirs, 2)}; {off:+.0%}")
        print(f"| {kind} |", " | ".join(cells), "|")


def features():
    """Iodine by concentration and diameter, a calcification, and iodine that has no contrast at 60 keV."""
    import matplotlib.pyplot as plt

    system, diameters = scenes.counter(5e4, (20, 34, 50, 65, 80, 120), ("water", "I", "Ca")), (3, 5, 10, 20)
    hidden = -0.005 * mect.attenuation("I", 60, density=1) / mect.attenuation("water", 60)
    kinds = {"10 mg/ml of iodine": (0, 0.01, 0), "2 mg/ml": (0, 0.002, 0), "5 mg/ml, hidden": (hidden, 0.005, 0)}
    kinds["200 mg/ml of calcium"] = (0, 0, 0.2)
    rows = [
        [Spot(densities, d / 20, x, y) for d, x in zip(diameters, (-4.5, -2.3, 0.3, 3.7), strict=True)]
        for densities, y in zip(kinds.values(), (4.5, 1.5, -1.5, -4.5), strict=True)
    ]
    spots = [Spot((1, 0, 0), 9), *(spot for row in rows for spot in row)]
    draws = np.array([scanned(spots, system, 360, seed=seed) for seed in range(8)])
    truth = slices.picture(spots, 200, 0.1)

    def readings(spot, basis):
        inside = slices.within(spot, 200, 0.1, 0.75)
        return draws[:, :, basis][..., inside].mean(axis=(0, 2)), truth[basis][inside].mean()

    print("| |", " | ".join(map(str, diameters)), "|")
    for name, row in zip(kinds, rows, strict=True):
        kept = (found / true for found, true in (readings(spot, 2 if "calcium" in name else 1) for spot in row))
        print(f"| {name} |", " | ".join(f"{ours:.0%} ({theirs:.0%})" for ours, theirs in kept), "|")
    for name, row, basis in ("iodine in calcium", rows[3], 1), ("calcium in 10 mg/ml of iodine", rows[0], 2):
        false = (1000 * readings(spot, basis)[0] for spot in row)
        print(f"| false {name}, mg/ml |", " | ".join(f"{ours:.1f} ({theirs:.1f})" for ours, theirs in false), "|")

    figure, axes = plt.subplots(2, 3, figsize=(8.6, 5.4), layout="constrained")
    for line, basis, most in zip(axes, (1, 2), (10, 200), strict=True):
        for axis, images, title in zip(line, (truth, *draws[0, ::-1]), ("true", "denoise", "recon_joint"), strict=True):
            shown = axis.imshow(1000 * images[basis], cmap="gray", vmin=-0.2 * most, vmax=1.1 * most)
            axis.set(title=title if basis == 1 else "", xticks=[], yticks=[])
        figure.colorbar(shown, ax=line, label=f"{('iodine', 'calcium')[basis - 1]}, mg/ml")
    figure.savefig(DOCS / "joint.png", dpi=80)


def quail():
    """Writes quail.png here: all views by FBP, and every eighth by `denoise` and jointly."""
    import matplotlib.pyplot as plt

    scan, system = mect.read_scan(DATA / "quail/quail.h5"), mect.read_system(DATA / "quail/system.toml")
    fan, start = mect.FanBeam(25.2, 42, 0.02, 275.0), time.perf_counter()
    few = scan.proj[:, ::8], system, scan.theta[::8]
    ours = mect.recon_joint(*few, scan.flat, geometry=fan)
    print(f"The quail from {len(few[2])} views took {time.perf_counter() - start:.0f} s")
    sino = mect.decompose(scan, system)
    others = (mect.recon(sino[:, ::step], scan.theta[::step], geometry=fan, filter_name="hann") for step in (1, 8))
    figure, axes = plt.subplots(2, 3, figsize=(18, 12), layout="constrained")
    for column, images in zip(axes.T, (*map(mect.denoise, others), ours), strict=True):
        column[0].imshow(mect.monochromatic(images, system.basis, 60)[0], cmap="gray", vmin=0, vmax=0.45)
        column[1].imshow(mect.material_maps(images, system, ["water", "bone"])[1, 0], cmap="gray", vmin=-0.3, vmax=1)
    figure.savefig("quail.png", dpi=80)


if __name__ == "__main__":
    run_sections(rtk, phantoms, features, quail)
