"""Non-negative least squares that works in every supported SciPy."""

import numpy as np
import scipy

from ._checks import Floats


def nonnegative_fit(terms: Floats, targets: Floats) -> Floats:
    """The x ≥ 0 that brings `terms @ x` closest to the targets. An unused term gets exactly 0.

    `scipy.optimize.nnls` gives up on nearly collinear terms in SciPy 1.13, which conda-forge's dxchange brings.
    """
    fit = scipy.optimize.lsq_linear(terms, targets, (0, np.inf), "bvls", tol=1e-14, max_iter=10 * terms.shape[1])
    return np.where(fit.active_mask == 0, np.maximum(fit.x, 0), 0.0)
