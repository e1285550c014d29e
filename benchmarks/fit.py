"""The figures of docs/fitting.md: python benchmarks/fit.py"""

import functools
import time

import numpy as np
from common import DATA

import tomopy_mect as mect

import instruments
import scenes
from instruments import errors_of_mu

CASES = {
    "30 kV pink beam, one bin": functools.partial(instruments.pink_beam, bins=1),
    "30 kV pink beam, two bins": instruments.pink_beam,
    "panel at 80 and 140 kV": instruments.panel,
    "counter of two bins": instruments.counter,
    "counter of five bins": functools.partial(instruments.counter, bins=5),
}


def dimmed(instrument):
    true = instrument.true
    return instrument._replace(true=mect.System(true.energies, true.weights / 100, true.basis, gain=true.gain))


def row(make):
    """The errors of water, PMMA and aluminium in each column, the longest fit, and what the sound scans were told."""
    errors, seconds, alarms = [], [], []
    for instrument in (make(sign, DATA) for sign in (1, -1)):
        start = time.perf_counter()
        system, told = scenes.told(instruments.fitted, instrument)
        seconds.append(time.perf_counter() - start)
        dim, also = scenes.told(instruments.fitted, dimmed(instrument))
        hazy = instruments.fitted(instrument, scatter=0.04)
        alarms += told + also
        plain = [errors_of_mu(instrument, own) for own in (instrument.rough, system, dim, hazy)]
        errors.append([*plain, errors_of_mu(instrument, hazy, scatter=0.04)])
    return np.max(errors, axis=0), max(seconds), alarms


if __name__ == "__main__":
    print("| | rough | fitted | 10⁴ photons | scatter in the rod's scan | in the object's too | seconds |")
    for name, make in CASES.items():
        errors, seconds, alarms = row(make)
        cells = (", ".join(f"{error:.1f}" for error in 100 * own) for own in errors)
        print("|", " | ".join([name, *cells, f"{seconds:.0f}"]), "|", *alarms, flush=True)
