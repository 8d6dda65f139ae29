"""Black-box scores, from the canary's loss at each snapshot."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from semi_cli.errors import InputError

Array = NDArray[np.float64]

_ZERO = 1e-30
"""What a loss of zero counts as in a ratio or a logit."""


def drops(losses: Array) -> Array:
    """Return [rounds, T]: the loss before each phase minus the loss after it."""
    return losses[:, :-1] - losses[:, 1:]


def ratios(losses: Array) -> Array:
    """Return [rounds, T]: the loss before each phase over the loss after it."""
    if (losses < 0).any():
        raise InputError("A ratio of losses means nothing when a loss is negative. Use the -diff attacks.")
    return (losses[:, :-1] + _ZERO) / (losses[:, 1:] + _ZERO)


@dataclass(frozen=True)
class Shadows:
    """Losses [rounds, T + 1] of rounds whose membership the attack may know."""

    losses: Array
    member: NDArray[np.bool_]


def lira(losses: Array, shadows: Shadows) -> Array:
    """Return the likelihood ratio of the last snapshot's logit confidence (Carlini et al., 2022).

    One Gaussian is fitted to the shadow rounds with the canary, and one to those without.
    """
    values, known = losses[:, -1], shadows.losses[:, -1]
    if min(shadows.member.sum(), (~shadows.member).sum()) < 2:
        raise InputError(
            "lira needs calibration rounds both with and without the canary as its shadow models. "
            "Raise game.calibration_rounds."
        )
    if (known >= 0).all():
        values, known = _logit(values), _logit(known)
    floor = 1e-6 * known.std() or 1.0
    scores = np.zeros(len(values))
    for sign, sample in ((1, known[shadows.member]), (-1, known[~shadows.member])):
        spread = max(sample.std(ddof=1), floor)
        scores -= sign * (0.5 * ((values - sample.mean()) / spread) ** 2 + np.log(spread))
    return scores


def _logit(losses: Array) -> Array:
    losses = np.maximum(losses, _ZERO)
    return -losses - np.log(-np.expm1(-losses))
