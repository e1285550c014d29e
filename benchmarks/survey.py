"""A random survey of systems and objects, for cliffs and errors: python benchmarks/survey.py [first [count]]

Run it on an idle machine. With MECT_TEST_DATA, a third of the detectors have a realistic response.
"""

import sys

import numpy as np
from common import DATA, best_times, decomposer, describe_machine, yardstick

import tomopy_mect as mect

import jobs
import scenes
import support

ROWS = 64
# The warnings that say that a system does not suit its object.
FAULTS = {"a fold": "lie at a fold", "misfit": "does not fit", "bias": "A bias remains"}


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
    _, told = scenes.told(mect.estimate, counts, system)
    faults = [fault for fault, words in FAULTS.items() if any(words in warning for warning in told)]
    print(f"| {seed} | {name} | {ours / plain:.1f} | {error.max():.3f} | {', '.join(faults)} |", flush=True)
    return ours / plain, error, bool(faults)


def sum_up(title, costs):
    if len(costs):
        typical, most = np.exp(np.log(costs).mean()), np.quantile(costs, 0.9)
        print(
            f"{title}, {len(costs)}: geometric mean {typical:.1f}, nine in ten under {most:.0f}, "
            f"{np.count_nonzero(costs > 40)} over 40, worst {costs.max():.0f}."
        )


if __name__ == "__main__":
    first, count = [*map(int, sys.argv[1:]), *(0, 100)[len(sys.argv) - 1 :]]
    print(
        describe_machine(),
        "| seed | job | × yardstick | worst error in σ | warned of |\n|---|---|---|---|---|",
        sep="\n\n",
    )
    costs, errors, warned = map(np.array, zip(*map(measure, range(first, first + count)), strict=True))
    print()
    sum_up("All jobs", costs)
    sum_up("Those with no such warning", costs[~warned])
    print(f"{np.count_nonzero(errors > 0.02)} of {errors.size} rays are over 0.02 σ from float64.")
