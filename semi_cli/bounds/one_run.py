"""`one-run` and `one-run-fdp`: guess "in" for the highest scores and "out" for the lowest.

Few guesses are best against a small ε and many against a large one. Each ε is therefore tested with its own
number of guesses, planned from the number of canaries and the settings alone. Values of ε are tested from 0
upward, and the first that is not refuted ends the search. A false alarm needs the first true hypothesis in
that fixed order to be refuted, so no union bound is owed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from semi_cli.bounds.curves import Curve, family_of, reference_noise
from semi_cli.bounds.scores import Scores
from semi_cli.bounds.settings import Settings

Inversion = Callable[[int, int, int, Settings, float], float]  # (m, r, v, settings, tolerance) to ε

_FAIR_DEVIATIONS = 3
_PLANNED_NOISE = (5, 3.5, 2.5, 1.9, 1.5, 1.2, 1, 0.8, 0.65, 0.5, 0.35)  # as multiples of the reference noise
_GUESS_RATIO = 1.4
_PLANNING_TOLERANCE, _TOLERANCE = 0.02, 5e-4
_OFTEN_MISSED = 1e-3


@dataclass(frozen=True)
class Guesses:
    """Guess "in" for the `top` highest scores and "out" for the `bottom` lowest."""

    top: int
    bottom: int

    @property
    def total(self) -> int:
        return self.top + self.bottom

    def expected_errors(self, m: int, curve: Curve) -> float:
        """The mean number of wrong guesses of an attack with this ROC."""
        fpr, tpr = curve.at_share(np.array([self.top / m, 1 - self.bottom / m]), 0.5)
        return float(m / 2 * (fpr[0] + 1 - tpr[1]))


def fair_count(n_in: int, n_out: int) -> int:
    """How many of these rows can stand for fair coins: all, unless the classes are too unequal for that."""
    if abs(n_in - n_out) <= _slack(n_in + n_out):
        return n_in + n_out
    balanced = 2 * min(n_in, n_out)
    return max(2, balanced - _slack(balanced))


def with_fair_coins(scores: Scores, settings: Settings) -> Scores:
    """Where the classes are too unequal for fair coins, flip new coins and draw a row to match each.

    Otherwise guessing the larger class would look like a leak. Fair coins get here under 3 times in 1,000.
    """
    m = fair_count(scores.n_in, scores.n_out)
    if m == scores.n_in + scores.n_out:
        return scores
    rng = settings.generator("fair coins")
    heads = 0
    while not 0 < heads < m or abs(2 * heads - m) > _slack(m):
        heads = int(rng.binomial(m, 0.5))
    inside = rng.choice(scores.inside, heads, replace=False)
    outside = rng.choice(scores.outside, m - heads, replace=False)
    return replace(Scores.from_classes(inside, outside), one_run=scores.one_run)


def bound(invert: Inversion, scores: Scores, settings: Settings) -> float:
    """Climb the plan until a rung's guesses fall short of the ε that it answers for."""
    member = scores.ranking(settings.generator("ties"))
    m, reached = len(member), 0.0
    for guesses, limit in _plan(invert, m, settings):
        right = int(member[: guesses.top].sum() + (~member[m - guesses.bottom :]).sum())
        epsilon = invert(m, guesses.total, right, settings, _TOLERANCE)
        if epsilon < limit:
            return max(reached, epsilon)
        reached = limit
    return reached


def ceiling(invert: Inversion, n_in: int, n_out: int, settings: Settings) -> float:
    """The bound when the largest number of guesses are all right."""
    m = fair_count(n_in, n_out)
    r = _most_guesses(m).total
    return invert(m, r, r, settings, _TOLERANCE)


def choices(m: int, settings: Settings) -> list[list[Guesses]]:
    """Series of growing guesses: two-sided, and top-only too if a member is often never sampled."""
    most = _most_guesses(m).top
    sizes = sorted({math.ceil(most / _GUESS_RATIO**k) for k in range(50) if most / _GUESS_RATIO**k >= 3})
    series = [[Guesses(size, size) for size in sizes]]
    if settings.sampling and (1 - settings.sampling.sample_rate) ** settings.sampling.steps > _OFTEN_MISSED:
        series.append([Guesses(size, 0) for size in sizes])
    return series if sizes else []


def _slack(m: int) -> int:
    """The largest gap between the two classes that `m` fair coins can be expected to leave."""
    return math.ceil(_FAIR_DEVIATIONS * math.sqrt(m))


def _most_guesses(m: int) -> Guesses:
    """As many as a perfect attack can get right without knowing how many coins came up heads."""
    each = max(0, (m - _slack(m)) // 2)
    return Guesses(each, each)


@lru_cache(maxsize=32)
def _plan(invert: Inversion, m: int, settings: Settings) -> list[tuple[Guesses, float]]:
    """Rungs of guesses, each with the ε up to which it is used.

    A rung has the guesses that serve an ideal attack best at one noise level, and the ε that they then reach.
    """
    family, series = family_of(settings), choices(m, settings)
    starts = [0] * len(series)
    rungs: list[tuple[Guesses, float]] = []
    for multiple in _PLANNED_NOISE:
        curve = family.curve(float(np.clip(multiple * reference_noise(family), *family.noise_range)))
        best, reached = None, rungs[-1][1] if rungs else 0.0
        for side, options in enumerate(series):
            peak = 0.0
            for index in range(starts[side], len(options)):
                guesses = options[index]
                right = max(0, guesses.total - math.ceil(guesses.expected_errors(m, curve) - 0.1))
                epsilon = invert(m, guesses.total, right, settings, _PLANNING_TOLERANCE)
                if epsilon > peak:
                    peak, starts[side] = epsilon, index
                elif peak and index > starts[side] + 1:
                    break
            if peak > reached:
                best, reached = options[starts[side]], peak
        if best:
            rungs.append((best, reached))
    return [*rungs, (_most_guesses(m), math.inf)]
