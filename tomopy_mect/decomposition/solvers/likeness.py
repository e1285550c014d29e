"""What water and polyethylene are in a system's basis. The priors lie around them."""

import numpy as np

from ..._checks import Bools, Floats
from ...physics.materials import light_matter
from .nodes import edges

# What a squared share of another basis costs in the fit of water, against its squared relative error.
_RELUCTANCE = 0.01
# Where that adds more than this to the error, all bases are heavy, and plastic is a large difference of them. The cost
# is then the first below, so that the prior holds plastic. Next to an edge so wide a prior would bias the bases' own
# matter, and for a pair of bases it is the second.
_MOST_LOSS, _HEAVY_RELUCTANCE = 0.05**2, (1e-5, 0.1)
# Light matter has no greater share of a basis with an edge.
_TRACE = 0.05


def like_water(energies: Floats, spectrum: Floats, shapes: Floats) -> tuple[int, Floats]:
    """The function that is most like water, and `(2, N)`: how much of each makes water, and how much polyethylene.

    Both have as little as will do of the other functions.
    """
    relative = [shapes / mu * (spectrum @ mu) for mu in light_matter(energies)]
    edged = np.array([bool(edges(shape[None])) for shape in shapes])
    agents = edged & ~edged.all()
    softest = int(np.argmax(np.where(agents, -1, relative[0] @ spectrum / np.sqrt(relative[0] ** 2 @ spectrum))))
    others = np.arange(len(shapes)) != softest
    shares = np.array([_mix(own, spectrum, others, bool(edged.any())) for own in relative])
    # An edge can flatten a heavy basis into a likeness of water, and yet few objects are made of that.
    if (shares[0, agents] > _TRACE).any():
        shares[:, agents] = 0
        shares[:, ~agents] = [_mix(own[~agents], spectrum, others[~agents], False) for own in relative]
    shares[0] = np.maximum(shares[0], 0)
    return softest, shares if (shares[:, softest] > 0).all() else np.array([~others] * 2, float)


def _mix(relative: Floats, spectrum: Floats, others: Bools, edged: bool) -> Floats:
    """Of functions `(N, K)`, one that is near 1 throughout the spectrum."""
    normal = relative * spectrum @ relative.T
    usual, free, wary = (
        np.linalg.lstsq(normal + np.diag(others * cost), relative @ spectrum, rcond=None)[0]
        for cost in (_RELUCTANCE, *_HEAVY_RELUCTANCE)
    )
    if (free - usual) @ normal @ (free - usual) < _MOST_LOSS:
        return usual
    if not edged:
        return free
    return wary if len(relative) == 2 else usual
