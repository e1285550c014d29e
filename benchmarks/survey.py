"""A random survey of systems and objects, for cliffs and errors: python benchmarks/survey.py [first [count]]

Run it on an idle machine. With MECT_TEST_DATA, a third of the detectors have a realistic response.
"""

import argparse
from unittest import mock

import numpy as np
from common import DATA, best_times, decomposer, describe_machine, yardstick

import tomopy_mect as mect
from tomopy_mect.decomposition import decomposer as whole_scan
from tomopy_mect.decomposition.solvers import debiased

import jobs
import scenes
import support

ROWS = 64
# The warnings that say that a system does not suit its object.
FAULTS = {"a fold": "lie at a fold", "misfit": "does not fit", "bias": "A bias remains"}


def job(seed, heavy=False, pairs=False, suited=False):
    """A description, the system, its mean counts `(M, views, columns)`."""
    rng = np.random.default_rng(seed)
    if suited:
        system, name = jobs.designed_system(rng)
        layers, matter = jobs.suited_object(rng, system)
    else:
        system, name = jobs.random_pair(rng) if pairs else jobs.random_system(rng, DATA)
        layers, matter = jobs.random_object(rng, system, heavy=heavy)
    mean = support.behind(system, layers)
    if rng.random() < 0.2:
        mean[:, rng.random(mean.shape[1:]) < 0.03] = np.nan
        matter += ", 3% masked"
    return f"{name}; {matter}", system, mean


def drawn(mean, seed):
    return np.where(np.isnan(mean), np.nan, support.noisy(np.nan_to_num(mean), seed=seed)).astype(np.float32)


def exact_errors(system, counts):
    """How far exact ML is from its local optimum, in σ, for each ray that it does not flag."""
    found = support.quietly(mect.estimate, counts, system, bias_correction=False)
    sino, counts = found.sino[:, found.status == 0], counts[:, found.status == 0].astype(float)
    errors = support.distance_from_optimum(system, sino, counts)
    for ray in np.flatnonzero(errors > 0.005):  # scoring may have found another valley
        errors[ray] = support.distance_by_simplex(system, sino[:, ray], counts[:, ray])
    return errors


def share_safeguarded(system, counts):
    """Of the rays, those that the tuned solver leaves over. None that is drawn to look for a bias counts."""
    with (
        mock.patch.object(whole_scan, "check_bias", return_value=[]),
        mock.patch.object(debiased, "solve", wraps=debiased.solve) as solve,
    ):
        support.quietly(mect.decompose, counts, system)
    return sum(len(call.args[0].depth) for call in solve.call_args_list) / counts[0].size


def measure(seed, *kinds):
    name, system, mean = job(seed, *kinds)
    counts, proj = drawn(mean, seed), drawn(np.tile(mean[:, :, None], (1, 2, ROWS, 1)), seed)
    flat = np.broadcast_to(system.air[:, None, None, None], proj[:, :1].shape).astype(np.float32)
    plain, ours = best_times(yardstick(proj, flat), decomposer(proj, system, flat), repeats=3)
    rays = counts.reshape(len(counts), -1)
    error, exact = support.distance_from_float64(system, rays), exact_errors(system, rays)
    _, told = scenes.told(mect.estimate, counts, system)
    faults = [fault for fault, words in FAULTS.items() if any(words in warning for warning in told)]
    worst = f"{error.max():.3f} | {exact.max(initial=0):.3f}"
    left = share_safeguarded(system, counts)
    print(f"| {seed} | {name} | {ours / plain:.1f} | {left:.1%} | {worst} | {', '.join(faults)} |", flush=True)
    return ours / plain, bool(faults), len(system.basis), left, error, exact


def sum_up(title, costs):
    if len(costs):
        typical, most = np.exp(np.log(costs).mean()), np.quantile(costs, 0.9)
        print(
            f"{title}, {len(costs)}: geometric mean {typical:.1f}, nine in ten under {most:.0f}, "
            f"{np.count_nonzero(costs > 40)} over 40, worst {costs.max():.0f}."
        )


def count_errors(title, errors, limit):
    errors = np.concatenate(errors)
    print(
        f"{title}: {np.count_nonzero(errors > limit)} of {errors.size} rays over {limit} σ, worst {errors.max():.3f}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=100)
    parser.add_argument("--heavy", action="store_true", help="discs of bone, PVC or metal, with a light insert")
    parser.add_argument("--pairs", action="store_true", help="two lines, scans or bins, from 300 to 3e8 photons")
    parser.add_argument("--suited", action="store_true", help="22 to 450 kV, and objects of the bases' own matter")
    asked = parser.parse_args()
    print(
        describe_machine(),
        "| seed | job | × yardstick | left over | worst error in σ | of exact ML | warned of |\n" + "|---" * 7 + "|",
        sep="\n\n",
    )
    results = [measure(asked.first + k, asked.heavy, asked.pairs, asked.suited) for k in range(asked.count)]
    costs, warned, bases, left, errors, exact = zip(*results, strict=True)
    print()
    sum_up("All jobs", np.array(costs))
    sum_up("Those with no such warning", np.array(costs)[~np.array(warned)])
    sum_up("Those of one or two bases", np.array(costs)[np.array(bases) <= 2])
    print(f"Left to the safeguarded solver: {np.mean(left):.3%} of the rays, and in the worst job {max(left):.1%}.")
    count_errors("The default, from float64", errors, 0.02)
    count_errors("Exact ML with no flag, from its local optimum", exact, 0.01)
