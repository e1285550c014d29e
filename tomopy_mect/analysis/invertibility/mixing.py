"""Choose a mix X of the log signals that makes X S + (X S)ᵀ positive definite at some slopes S. It proves nothing."""

import numpy as np

from ..._checks import Floats

# The weights of the least eigenvalue against the barrier, in turn, and Newton's steps for each.
_URGENCIES = 4.0 ** np.arange(1, 13)
_STEPS = 12
_SETTLED = 1e-4
# The least eigenvalue that counts as positive, where their mean is 2.
_CLEAR = 1e-8
# What a mix pays for its size. One whose terms cancel needs small cells.
_THRIFT = 0.3


def find_mix(slopes: Floats) -> Floats | None:
    """`(N, M)`, from `(samples, M, N)`: the analytic centre of all such mixes, if there are any."""
    samples, _, bases = slopes.shape
    if not np.isfinite(slopes).all():
        return None
    # More directions among the signals than this add little.
    axes, sizes, _ = np.linalg.svd(np.hstack(list(slopes)), full_matrices=False)
    kept = min(2 * bases, np.count_nonzero(sizes > 1e-9 * sizes[0]))
    if kept < bases:
        return None
    reduce = (axes[:, :kept] / sizes[:kept]).T * np.sqrt(samples)
    reduced = reduce @ slopes
    halves = np.einsum("ik,smj->simkj", np.eye(bases), reduced).reshape(samples, -1, bases, bases)
    terms = halves + halves.swapaxes(2, 3)

    mix = plain = (np.linalg.pinv(slopes.mean(axis=0)) @ np.linalg.pinv(reduce)).ravel()
    least = np.linalg.eigvalsh(np.tensordot(mix, terms, (0, 1))).min()
    if least <= _CLEAR:
        # One more unknown, which is taken from the diagonal, and pushed up until it is positive.
        slack = np.broadcast_to(-np.eye(bases), (samples, 1, bases, bases))
        unknowns, widened = np.append(mix, 1.5 * least - 0.1), np.concatenate([terms, slack], axis=1)
        for urgency in _URGENCIES:
            unknowns = _centre(widened, unknowns, urgency, 0 * unknowns)
            if unknowns[-1] > _CLEAR or unknowns[-1] + 2 * bases / urgency < 0:
                break
        if unknowns[-1] <= _CLEAR:
            return None
        mix = unknowns[:-1]
    costs = np.tile(sizes[:kept] ** -2, bases)
    return _centre(terms, mix, 0.0, _THRIFT * costs / (costs @ plain**2)).reshape(bases, -1) @ reduce


def _centre(terms: Floats, unknowns: Floats, urgency: float, costs: Floats) -> Floats:
    """Maximise mean log det (Σ unknowns · terms) + urgency · the last unknown − Σ costs · unknowns² / 2.

    The mix keeps its mean trace.
    """
    samples, count = terms.shape[:2]
    trace = np.einsum("saii->a", terms) / samples
    trace[-1] *= not urgency
    for _ in range(_STEPS):
        whiten = np.linalg.inv(np.linalg.cholesky(np.tensordot(unknowns, terms, (0, 1))))[:, None]
        white = whiten @ terms @ whiten.swapaxes(2, 3)
        gradient = np.einsum("saii->a", white) / samples - costs * unknowns
        gradient[-1] += urgency
        rows = white.swapaxes(0, 1).reshape(count, -1)
        system = np.block([[rows @ rows.T / samples + np.diag(costs), trace[:, None]], [trace, 0]])
        step = np.linalg.lstsq(system, np.append(gradient, 0), rcond=1e-14)[0][:-1]
        if gradient @ step < _SETTLED:
            break
        # Along the step, the barrier is a sum over these eigenvalues.
        changes = np.linalg.eigvalsh(np.tensordot(step, white, (0, 1))).ravel()
        lengths = min(2, 0.97 / max(-changes.min(), 1e-9)) * np.linspace(0.1, 1, 10)
        gains = np.log1p(np.outer(lengths, changes)).sum(axis=1) / samples + urgency * step[-1] * lengths
        gains -= (unknowns + np.outer(lengths, step)) ** 2 @ costs / 2
        unknowns = unknowns + lengths[gains.argmax()] * step
    return unknowns
