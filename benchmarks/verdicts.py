"""The figures of docs/invertibility.md: python benchmarks/verdicts.py"""

import itertools
import time
from collections import Counter

import numpy as np
from common import describe_machine

import tomopy_mect as mect

import scenes

K_EDGES = {"I": 33.2, "Gd": 50.2, "Au": 80.7}
BASES = ["water I", "water bone I", "water bone Gd", "water bone Au", "water I Gd", "water bone I Gd"]
# 0.1 g/cm² of each agent.
GREATEST_CM = {"water": 30, "bone": 4, "I": 0.02, "Gd": 0.013, "Au": 0.0052}
DETECTORS = [{"resolution": 5}, {"resolution": 10}, {"layers": [("CdTe", 0.16)]}]


def systems():
    """With even thresholds, of which the nearest is moved to each K-edge."""
    for names, kvp, spare, detector in itertools.product(map(str.split, BASES), (120, 140), (0, 1, 3), DETECTORS):
        edges = np.linspace(25, 0.85 * kvp, len(names) + spare, endpoint=False)
        free = set(range(1, len(edges)))
        for keV in (K_EDGES[name] for name in names if name in K_EDGES):
            free.remove(nearest := min(free, key=lambda m, keV=keV: abs(edges[m] - keV)))
            edges[nearest] = keV
        yield mect.System.binned(scenes.tube(kvp), [*sorted(edges), np.inf], names, **detector)


if __name__ == "__main__":
    print(describe_machine())
    for times in 1, 2:
        verdicts, seconds = Counter(), []
        for system in systems():
            start = time.perf_counter()
            domain = {name: times * GREATEST_CM[name] for name in system.basis.names}
            verdicts[mect.check_invertibility(system, domain).verdict] += 1
            seconds.append(time.perf_counter() - start)
        print(f"{times} × the body: {dict(verdicts)}, median {np.median(seconds):.1f} s, at most {max(seconds):.1f} s")
