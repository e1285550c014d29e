"""The figures of docs/diagnosis.md: python benchmarks/diagnosis.py [section ...]

`cost` needs an idle machine.
"""

import numpy as np
from common import best_times, decomposer, noisy_scan, run_sections

import tomopy_mect as mect
from tomopy_mect.decomposition.counts.acquisition import Acquisition
from tomopy_mect.decomposition.counts.band import Band
from tomopy_mect.decomposition.counts.inspection import inspect
from tomopy_mect.decomposition.counts.recording import record_array
from tomopy_mect.reconstruction.inspection import inspect_fan, inspect_parallel

import scenes
import support
from scenes import FULL_TURN, HALF_TURN, chords, mean_at, told

COLUMNS, PIXEL = 256, 5.2 / 256
FAN = mect.FanBeam(10, 20, 2 * PIXEL)


def alarms():
    raised = {seed: told(scenes.sound_scan(seed).run) for seed in range(1000, 1300)}
    raised = {seed: texts for seed, (found, warned) in raised.items() if (texts := [*map(str, found), *warned])}
    print(f"{len(raised)} of 300 random sound scans raise an alarm", *raised.items(), sep="\n  ")


def faults(photons):
    """For each test: its finding, the sizes to try, and the scan, system and geometry with a fault of that size."""
    counter, panel = scenes.counter(photons), scenes.panel(photons)

    def scan(system=counter, theta=HALF_TURN, radius=2.0, geometry=PIXEL, shift=0.0):
        return scenes.cylinder(system, radius, theta, COLUMNS, geometry, (COLUMNS - 1) / 2 + shift)

    def case(mean, system=counter, true=None, theta=HALF_TURN, geometry=PIXEL):
        flat = support.noisy(np.multiply.outer((true or system).air, np.ones((10, 1, COLUMNS))), seed=1)
        return mect.Scan(support.noisy(mean), flat, None, theta), system, geometry

    def thresholds(keV):
        true = scenes.counter(photons, (20 + keV, 60 + keV, 120))
        return case(scan(true), true=true)

    def turning(degrees):
        distance = 2.6 / np.tan(np.radians(degrees) / 2)
        fan = mect.FanBeam(distance, 2 * distance, 2 * PIXEL)
        return case(scan(theta=-FULL_TURN, radius=1.8, geometry=fan), theta=FULL_TURN, geometry=fan)

    def flicker(percent):
        return case(scan() * np.where(np.arange(180) == 50, 1 - percent / 100, 1)[:, None, None])

    def swelling(percent):
        cm = chords([(1, 2, 0, 0)], HALF_TURN, COLUMNS, PIXEL) * np.linspace(1, 1 + percent / 100, 180)[:, None]
        return case(support.behind(counter, {"water": cm[:, None]}))

    yield "air", "% weaker", lambda percent: case(scan() * (1 - percent / 100))
    yield "shares", "keV", thresholds
    yield "shifts", "columns", lambda pixels: case(np.array([scan(panel)[0], scan(panel, shift=pixels)[1]]), panel)
    yield "width", "% wider", lambda percent: case(scan(radius=2.6 * (1 + percent / 100)))
    yield "center", "columns, parallel", lambda pixels: case(scan(shift=pixels))
    yield (
        "center",
        "columns, fan",
        lambda n: case(scan(theta=FULL_TURN, geometry=FAN, shift=n), theta=FULL_TURN, geometry=FAN),
    )
    yield "turning", "° of fan", turning
    yield "views", "% in one view", flicker
    yield "totals", "%", swelling


def smallest():
    sizes = [20, 15, 10, 7, 5, 3, 2, 1.5, 1, 0.7, 0.5, 0.3, 0.2, 0.15, 0.1]
    for photons in (1e4, 1e6):
        for name, unit, make in faults(photons):
            found = None
            for size in sizes[4 if name == "shares" else 0 :]:
                if name not in [finding.name for finding in mect.diagnose(*make(size))]:
                    break
                found = size
            print(f"{photons:.0e} photons, {name}: {found} {unit}")


def padding():
    rng, errors = np.random.default_rng(0), []
    for _ in range(100):
        radius = 5 * rng.uniform(1.2, 3)
        at = radius * rng.uniform(-0.15, 0.15, 2)
        discs = [(1, radius, *at)]
        discs += [
            (rng.uniform(-0.5, 1), radius * rng.uniform(0.04, 0.12), *(at + radius * rng.uniform(-0.6, 0.6, 2)))
            for _ in range(4)
        ]
        whole, cut = (chords(discs, HALF_TURN, columns, 0.1)[None, :, None] for columns in (500, 100))
        true = mect.recon(whole, HALF_TURN, pixel_size=0.1, num_gridx=100, num_gridy=100)
        images = (told(mect.recon, cut, HALF_TURN, pixel_size=0.1, pad=pad)[0] for pad in (False, True, 2 * radius))
        errors.append([abs(mean_at(image - true, 0.1, 2.5)) for image in images])
    for name, (median, worst) in zip(
        ("none", "True", "diameter"), np.percentile(errors, [50, 100], axis=0).T, strict=True
    ):
        print(f"pad={name}: the median error of the middle is {median:.1%}, and the worst {worst:.1%}")


def shifts():
    rng = np.random.default_rng(0)
    for photons in (1e4, 1e6):
        errors = []
        for make in (scenes.panel, scenes.lines) * 15:
            shift, system = rng.uniform(-4, 4, 2), make(photons)
            errors.append(
                np.abs(mect.find_shifts(support.noisy(scenes.balls(system, [(0, 0), shift])), system)[1] - shift)
            )
        print(f"{photons:.0e} photons: shifts are within {np.max(errors):.3f} pixels")


def cost():
    system = mect.System.binned(support.tube(), [30, 75, 100, 160])
    water = {"water": 30 * np.sqrt(np.maximum(1 - np.linspace(-1.1, 1.1, 256) ** 2, 0))}
    for frames, rows in ((180, 256), (64, 256), (360, 1)):
        proj, flat = noisy_scan(system, water, frames, rows)
        band = Band(record_array(proj, Acquisition(flat), system))
        tests, whole = best_times(
            lambda b=band: inspect(b, b.read(slice(None)), 0), decomposer(proj, system, flat), repeats=25
        )
        print(f"decompose, {proj.shape}: the tests take {1e3 * tests:.2f} ms, {tests / whole:.1%} of the time")
    for rows in (16, 1):
        sino = mect.decompose(support.noisy(scenes.cylinder(system, 2, FULL_TURN, COLUMNS, FAN, rows=rows)), system)
        parallel, theta, size = mect.fan_to_parallel(sino, FULL_TURN, FAN)
        times = best_times(
            lambda s=sino: inspect_fan(s[:, :, 0], FULL_TURN, FAN),
            lambda s=sino: mect.fan_to_parallel(s, FULL_TURN, FAN),
            lambda s=parallel, t=theta: inspect_parallel(s[:, :, 0], t, 127.5, padded=False, side=256),
            lambda s=parallel, t=theta, p=size: mect.recon(s, t, pixel_size=p, ncore=1),
        )
        for name, (tests, whole) in zip(("fan_to_parallel", "recon"), times.reshape(2, 2), strict=True):
            print(f"{name}, {sino.shape}: the tests take {1e3 * tests:.2f} ms, {tests / whole:.1%} of the time")


if __name__ == "__main__":
    run_sections(alarms, smallest, padding, shifts, cost)
