"""The tuned solver: hands rays to its kernels, and says which of them are left over."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Indices, Singles
from ...simd.compiling import size
from ...simd.groups import columns, one_group, wrapped
from ...simd.lanes import SINGLES
from ..counts.beam import Rays
from ..estimates import Estimate, blank_estimate
from ..status import Status, flag
from . import tuned_kernel
from .tuned_kernel import Tuning


def solve_all(tuning: Tuning, rays: Rays, found: Estimate) -> Indices:
    """Fill `found` for the rays that this tuning vouches for, and return the others."""
    return _solve(tuning, rays.counts, *rays.beam.for_kernels, rays.first, found)


def solve_some(tuning: Tuning, rays: Rays, found: Estimate, index: Indices) -> Indices:
    """The same for the rays of `index` alone."""
    pixel = rays.entries(index)
    air, filter_cm = rays.beam.for_kernels
    air = wrapped(air.take(pixel, axis=1))
    filter_cm = None if filter_cm is None else wrapped(filter_cm.take(pixel, axis=1))
    own = blank_estimate(np.empty((len(found.sino), len(index)), np.float32), len(index))
    left_over = _solve(tuning, columns(rays.counts, index), air, filter_cm, 0, own)
    for row, values in zip(found.sino, own.sino, strict=True):
        row[index] = values
    found.deviance[index] = own.deviance
    found.iterations[index] = own.iterations
    if own.status.any():
        found.status[index] |= own.status
    return index[left_over]


def _solve(
    tuning: Tuning, counts: NDArray[Any], air: Singles, filter_cm: Singles | None, first: int, found: Estimate
) -> Indices:
    bins, count = counts.shape
    bases = size(len(found.sino))
    outputs: list[NDArray[Any]] = [found.sino, found.iterations[None], found.deviance[None]]
    sino, steps, deviance = padded = [one_group(output) for output in outputs]
    left_over = np.empty(steps.shape, np.uint8)
    run = tuned_kernel.Run(one_group(counts.astype(np.float32, copy=False)), air, first, sino, steps, left_over)
    if bins == len(bases):
        tuned_kernel.solve_square(bases, tuning, run, filter_cm)
    else:
        has_zero = np.empty(steps.shape, np.uint8)
        means = np.zeros((bins, SINGLES), np.float32)
        tuned_kernel.solve_poisson(bases, tuning, run, filter_cm, deviance, has_zero, means)
        if has_zero.view(bool).any():
            # A ray that is left over gets its flags from the solver that takes it.
            found.status[:] |= flag((has_zero.view(bool) & ~left_over.view(bool))[0, :count], Status.ZERO_COUNT)
    if count < SINGLES:
        for output, result in zip(outputs, padded, strict=True):
            output[:] = result[:, :count]
    return np.flatnonzero(left_over[0, :count].view(bool))
