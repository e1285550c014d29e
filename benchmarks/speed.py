"""The tables of docs/performance.md: python benchmarks/speed.py [section ...]

Run it on an idle machine. The realistic detector needs MECT_TEST_DATA, RTK the `bench` extra, and
gridrec TomoPy; what is absent is skipped.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import DATA, best_times, decomposer, noisy_scan, run_sections, yardstick

import tomopy_mect as mect

import jobs
import support

TUBE = support.tube()
PAPER = mect.System.binned(TUBE, [30, 75, 100, 160])
TWO = mect.System.binned(TUBE, [30, 70, 160], mect.Basis(["photoelectric", "compton"]))
EXACT = {"bias_correction": False}
X = np.linspace(-1.1, 1.1, 256)


def disc(diameter, radius=1.0, at=0.0):
    """Chords in cm across the 256 columns, of which a disc of radius 1 fills 91%."""
    return diameter * np.sqrt(np.maximum(1 - ((X - at) / radius) ** 2, 0))


def starved_scan():
    proj, flat = noisy_scan(PAPER, {"water": disc(30)}, 64)
    rng = np.random.default_rng(1)
    metal = rng.uniform(size=proj.shape[1:]) < 0.01
    proj[:, metal] = rng.poisson(support.behind(PAPER, {"iron": rng.uniform(3, 9, metal.sum())}))
    return proj, flat


def plastic_scan():
    """Each ray crosses its own thickness of PVC, so that no group of rays is like the next."""
    proj, flat = noisy_scan(PAPER, {"water": disc(30)}, 64)
    rng = np.random.default_rng(1)
    for view in proj.transpose(1, 0, 2, 3):
        mean = support.behind(PAPER, {"water": disc(27), "PVC": rng.uniform(0, 3, view.shape[1:])})
        view[:] = rng.poisson(mean * flat[:, 0] / PAPER.air[:, None, None])
    return proj, flat


def ordinary():
    """With the defaults."""
    print("| job | × yardstick | million rays/s | worst error in σ |\n|---|---|---|---|")
    costs = []
    for name, system, layers in jobs.ordinary_jobs(DATA):
        proj, flat = noisy_scan(system, layers, 64)
        plain, ours = best_times(yardstick(proj, flat), decomposer(proj, system, flat))
        error = support.distance_from_float64(
            system, support.noisy(support.behind(system, layers), 64).reshape(len(proj), -1)
        )
        costs.append(ours / plain)
        print(f"| {name} | {costs[-1]:.1f} | {proj[0].size / ours / 1e6:.3g} | {error.max():.3f} |")
    print(f"Geometric mean {np.exp(np.log(costs).mean()):.1f} (at most 15), worst {max(costs):.1f} (at most 40)")


def alternatives():
    """The ordinary jobs again, with the other two estimates."""
    print("| job | nonnegative, × yardstick | exact ML |\n|---|---|---|")
    for name, system, layers in jobs.ordinary_jobs(DATA):
        proj, flat = noisy_scan(system, layers, 64)
        runs = (decomposer(proj, system, flat, **own) for own in ({"nonnegative": True}, EXACT))
        plain, bounded, free = best_times(yardstick(proj, flat), *runs, repeats=3)
        print(f"| {name} | {bounded / plain:.0f} | {free / plain:.0f} |")


def imperfect_runs(system, layers):
    """The yardstick, and `decompose` by what the scan has."""
    proj, flat = noisy_scan(system, layers, 64)
    rng = np.random.default_rng(0)
    dead = rng.random(proj.shape[2:]) < 0.01
    chosen = {
        "nothing": {},
        "1% of the pixels masked": {"mask": dead},
        "those filled": {"mask": dead, "fill": True},
        "dead time": {"dead_time": 1e-4 / system.air.sum()},
        "paralyzable dead time": {"dead_time": 1e-4 / system.air.sum(), "paralyzable": True},
        "air from the margins": {"air_margin": 8},
        "a shift along both axes": {"shifts": [(0, 0)] + [(0.01, 0.01)] * (len(proj) - 1)},
    }
    runs = {name: decomposer(proj, system, flat, **own) for name, own in chosen.items()}
    spikes = rng.random(proj.shape) < 1e-3
    runs["spikes in 0.1% of the values"] = decomposer(np.where(spikes, proj + flat / 2, proj), system, flat)
    lit = np.where(np.arange(256)[:, None] < 26, 1 / system.air.sum(), 1)
    unlit = rng.binomial(proj.astype(int), lit).astype(np.uint32)
    runs["a tenth of the rows outside the beam"] = decomposer(unlit, system, flat * lit)
    runs["signals that are no counts"] = decomposer(proj / flat, system, flat / flat)
    return yardstick(proj, flat), runs


def options():
    """What a real detector adds to the ordinary jobs."""
    costs = []
    for _, system, layers in jobs.ordinary_jobs(DATA):
        plain, runs = imperfect_runs(system, layers)
        least, *times = best_times(plain, *runs.values(), repeats=3)
        costs.append(np.divide(times, least))
    print("| with | geometric mean, × yardstick | each job |\n|---|---|---|")
    for name, row in zip(runs, np.transpose(costs), strict=True):
        print(f"| {name} | {np.exp(np.log(row).mean()):.0f} | {', '.join(f'{cost:.0f}' for cost in row)} |")


def cases():
    yield "the paper's 3 bins × 3 bases", 3, PAPER, noisy_scan(PAPER, {"water": disc(30)}, 64)
    yield "the same, with up to 3 cm of PVC in random order", 3, PAPER, plastic_scan()
    yield "2 thresholds × 2 bases", 3, TWO, noisy_scan(TWO, {"water": disc(30)}, 64)
    if DATA:
        five = support.realistic(DATA, basis=mect.Basis(["I", "Gd", "water"]), flux=20)
        layers = {"water": disc(20), "I": disc(0.004, 0.1, 0.4), "Gd": disc(0.0025, 0.1, -0.4)}
        yield "5 realistic bins × iodine, gadolinium, water", 15, five, noisy_scan(five, layers, 32)
    basis = mect.Basis(["photoelectric", "compton", "rayleigh", "Gd"])
    eight = mect.System.binned(TUBE, [25, 35, 43, 50.2, 60, 72, 88, 110, 160], basis, resolution=5)
    layers = {"water": disc(20), "Gd": disc(0.0025, 0.1, 0.4)}
    yield "8 bins × 4 bases with a K-edge", 20, eight, noisy_scan(eight, layers, 32)
    many = mect.System.binned(TUBE, np.linspace(25, 153, 129), resolution=2)
    yield "128 channels × 3 bases", 8, many, noisy_scan(many, {"water": disc(20)}, 16, rows=64)
    yield "the paper's system with 1% of rays starved", 10, PAPER, starved_scan()
    layers = {"water": disc(22), "bone": disc(4, 0.5, 0.3)}
    yield "the paper's system, 22 cm of water and 4 of bone", None, PAPER, noisy_scan(PAPER, layers, 16)
    dim = mect.System.binned(TUBE.scaled(1e5), [30, 75, 100, 160])
    yield ("the paper's system at 1e5 photons, 20 cm of water", None, dim, noisy_scan(dim, {"water": disc(20)}, 16))
    iron = mect.System.binned(TUBE, [30, 110, 140, 160])
    yield "the paper's iron set-up, 3 cm", None, iron, noisy_scan(iron, {"iron": disc(3)}, 8)


def worst_error(proj, flat, system):
    """In σ, over a sample of the sound rays."""
    sample = np.s_[:, :2, ::16]
    result = mect.estimate(proj[sample], system, flat[sample], **EXACT)
    sound = result.status == 0
    air = np.broadcast_to(flat[sample], proj[sample].shape)
    return support.distance_from_optimum(system, result.sino[:, sound], proj[sample][:, sound], air[:, sound]).max()


def exact():
    print("| case | exact ML | at most | million rays/s | worst error in σ | default |\n|---|---|---|---|---|---|")
    for name, target, system, (proj, flat) in cases():
        runs = yardstick(proj, flat), decomposer(proj, system, flat, **EXACT), decomposer(proj, system, flat)
        plain, ours, default = best_times(*runs, repeats=15)
        rate, error = proj[0].size / ours / 1e6, worst_error(proj, flat, system)
        print(f"| {name} | {ours / plain:.1f} | {target or ''} | {rate:.3g} | {error:.4f} | {default / plain:.1f} |")


def cores():
    proj, flat = noisy_scan(PAPER, {"water": disc(30)}, 128)
    one, two = best_times(*(decomposer(proj, PAPER, flat, ncore) for ncore in (1, 2)), repeats=15)
    print(f"Two cores against one: {one / two:.2f} times (at least 1.7)")


def rtk():
    if not importlib.util.find_spec("itk"):
        return print("RTK: skipped, the bench extra is absent")
    from rivals import as_rtk_sees, rtk_simplex

    proj, flat = noisy_scan(PAPER, {"water": disc(30)}, 64)
    (ours,) = best_times(decomposer(proj, PAPER, flat, **EXACT))
    edges = [30, 75, 100, 160]
    system = as_rtk_sees(TUBE, edges)
    counts = np.random.default_rng(0).poisson(support.behind(system, {"water": np.tile(disc(30), 4)}))
    sino, seconds = rtk_simplex(TUBE, edges, counts)
    error = support.distance_from_optimum(system, sino, counts)
    rate = counts.shape[1] / seconds
    print(f"RTK's simplex: {rate:.0f} rays/s, median {np.median(error):.2g} σ and worst {error.max():.2g} σ off")
    print(f"  we are {proj[0].size / ours / rate:,.0f} times faster (at least 50,000)")


def lookup():
    from rivals import lookup_table

    proj, flat = noisy_scan(TWO, {"water": disc(30)}, 64)
    run, out = lookup_table(TWO, proj, flat)
    plain, theirs, ours = best_times(yardstick(proj, flat), run, decomposer(proj, TWO, flat, **EXACT), repeats=15)
    error = support.distance_from_optimum(TWO, *(a[:, 0].reshape(2, -1) for a in (out, proj, flat)))
    print(f"A 256 × 256 look-up table: {theirs / plain:.1f} × yardstick, worst {error.max():.2g} σ off")
    print(f"  we take {ours / plain:.1f} × yardstick")


def fbp():
    if not importlib.util.find_spec("tomopy"):
        return print("gridrec: skipped, TomoPy is absent")
    import tomopy

    theta = np.linspace(0, np.pi, 1500, endpoint=False)
    sino = np.tile(np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, 2048) ** 2, 0), dtype=np.float32), (1500, 16, 1))
    runs = (lambda a=a: tomopy.recon(sino, theta, algorithm=a, ncore=1) for a in (mect.fbp, "gridrec"))
    ours, theirs = best_times(*runs, repeats=4)
    print(f"fbp against gridrec, 16 slices of 2048² from 1500 angles: {ours / theirs:.2f} times (at most 2)")


def paper():
    fan, theta = support.paper_fan(32), np.radians(np.arange(360))
    proj = mect.simulate(mect.Phantom.water(), PAPER, theta, fan, 245, seed=0)

    def job():
        sino, angles, pixel_size = mect.fan_to_parallel(mect.decompose(proj, PAPER, ncore=1), theta, fan)
        mect.recon(sino, angles, pixel_size=pixel_size, ncore=1)

    print(f"The paper's whole job, 88,200 rays and 3 images: {best_times(job)[0]:.3f} s (the paper: 130 s)")


def startup():
    def python(code, **environment):
        return lambda: subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | environment)

    theirs, ours = best_times(python("import numba"), python("import tomopy_mect"))
    print(f"import tomopy_mect: {ours / theirs:.2f} times import numba (at most 2)")
    counts = PAPER.forward(np.ones((3, 1000)))
    (fresh,) = best_times(lambda: mect.decompose(counts, mect.System.binned(TUBE, [30, 75, 100, 160])))
    print(f"A new system, to its first result: {fresh:.3f} s (at most 0.2)")
    with tempfile.TemporaryDirectory() as cache:
        system = "m.System([40, 60, 99], [[99, 9, 0], [9, 99, 9], [0, 9, 99]])"
        code = f"import tomopy_mect as m; m.decompose([[9, 0], [9, 9], [9, 9]], {system})"
        start = time.perf_counter()
        python(code, NUMBA_CACHE_DIR=cache, PYTHONWARNINGS="ignore")()
        print(f"The first run ever, compiling both solvers: {time.perf_counter() - start:.1f} s (at most 30)")


if __name__ == "__main__":
    run_sections(ordinary, alternatives, options, exact, cores, rtk, lookup, fbp, paper, startup)
