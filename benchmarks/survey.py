"""A random survey of systems and objects, for cliffs and errors: python benchmarks/survey.py [first [count]]

Run it on an idle machine. With MECT_TEST_DATA, a third of the detectors have a realistic response.
"""

import sys

import numpy as np
from common import DATA, best_times, decomposer, describe_machine, yardstick

import tomopy_mect as mect

import jobs
import support

ROWS = 64


def job(seed):
    """A description, the system, its mean counts `(M, views, columns)`."""
    rng = np.random.default_rng(seed)
    system, name = jobs.random_system(rng, DATA)
    layers, matter = jobs.random_object(rng, system)
    mean = support.behind(system, layers)
    if rng.random() < 0.2:
        mean[:, rng.random(mean.shape[1:]) < 0.03] = np.nan
        matter += ", 3% masked"
    return f"{name}; {matter}", system, mean


def drawn(mean, seed):
    return np.where(np.isnan(mean), np.nan, support.noisy(np.nan_to_num(mean), seed=seed)).astype(np.float32)


def measure(seed):
    name, system, mean = job(seed)
    counts, proj = drawn(mean, seed), drawn(np.tile(mean[:, :, None], (1, 2, ROWS, 1)), seed)
    flat = np.broadcast_to(system.air[:, None, None, None], proj[:, :1].shape).astype(np.float32)
    plain, ours = best_times(yardstick(proj, flat), decomposer(proj, system, flat), repeats=3)
    error = support.distance_from_float64(system, counts.reshape(len(counts), -1))
    folded = np.mean(mect.estimate(counts, system).status & mect.Status.FOLD > 0)
    print(f"| {seed} | {name} | {ours / plain:.1f} | {error.max():.3f} | {folded:.0%} |", flush=True)
    return ours / plain, error


if __name__ == "__main__":
    first, count = [*map(int, sys.argv[1:]), *(0, 100)[len(sys.argv) - 1 :]]
    print(
        describe_machine(),
        "| seed | job | × yardstick | worst error in σ | at a fold |\n|---|---|---|---|---|",
        sep="\n\n",
    )
    costs, errors = zip(*map(measure, range(first, first + count)), strict=True)
    errors = np.concatenate(errors)
    typical, most = np.exp(np.log(costs).mean()), np.quantile(costs, 0.9)
    print(f"\nGeometric mean {typical:.1f}, nine in ten under {most:.0f}, worst {max(costs):.0f}.")
    print(f"{np.count_nonzero(errors > 0.02)} of {errors.size} rays are over 0.02 σ from float64.")
