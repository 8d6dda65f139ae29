"""What `v` right guesses out of `r`, at the fair coins of `m` canaries in one training run, say about ε."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import betainc, expit

from semi_cli.bounds.curves import Curve, Family, family_of, last_true, least_refuted_noise
from semi_cli.bounds.settings import Settings
from semi_cli.errors import InputError

_MAX_EPSILON = 32.0
_SETTLED = 1e-7  # a recursion that grows by a smaller share than this will not refute


def p_value(m: int, r: int, v: int, epsilon: float, delta: float) -> float:
    """A bound on the chance of `v` or more right guesses under (ε, δ)-DP (Steinke, Nasr and Jagielski, 2023)."""
    _check_counts(m, r, v)
    right = expit(epsilon)
    # Once v − i is far below the mean, the chance stops growing and dividing by i only shrinks it.
    reach = min(v, max(0, math.ceil(v - r * right)) + math.ceil(6 * math.sqrt(r * right * (1 - right))) + 10)
    least = v - np.arange(reach + 1)
    tails = np.where(least > 0, betainc(least.clip(1), r - least + 1, right), 1.0)
    slack = ((tails[1:] - tails[0]) / np.arange(1, reach + 1)).max(initial=0.0)
    return min(1.0, float(tails[0] + 2 * m * delta * slack))


def refutes_epsilon(m: int, r: int, v: int, epsilon: float, settings: Settings) -> bool:
    """Whether more guesses are right than ε allows on average, and `p_value` finds that significant."""
    _check_counts(m, r, v)
    return v > r * expit(epsilon) and p_value(m, r, v, epsilon, settings.delta) <= settings.significance


def one_run_epsilon(m: int, r: int, v: int, settings: Settings, tolerance: float = 1e-5) -> float:
    """The largest ε that is refuted, rounded down by at most `tolerance`."""
    return last_true(
        lambda epsilon: refutes_epsilon(m, r, v, epsilon, settings), 0.0, _MAX_EPSILON, tolerance
    )


def refutes_curve(m: int, r: int, v: int, curve: Curve, significance: float) -> bool:
    """Whether `v` or more right guesses have a chance below `significance` under this symmetric curve.

    The recursion of Mahloujifar, Melis and Chaudhuri (2024): were the chance higher, the curve would force
    more right and wrong guesses, in expectation, than were made.
    """
    _check_counts(m, r, v)
    right, wrong = significance * v / m, significance * (r - v) / m
    for i in range(v - 1, -1, -1):
        forced = float(np.interp(right, curve.tpr, curve.fpr))
        if forced <= wrong * (1 + _SETTLED):
            return False
        right += i / (r - i) * (forced - wrong)
        wrong = forced
        if right + wrong > r / m:
            return True
    return False


def one_run_fdp_epsilon(m: int, r: int, v: int, settings: Settings, tolerance: float = 1e-4) -> float:
    """The ε of the least noise that `refutes_curve` refutes; the noise is rounded up by the share `tolerance`.

    The curves are the accountant's with `settings.sampling`, else Gaussian.
    """
    family = family_of(settings)

    def refuted(noise: float) -> bool:
        return refutes_curve(m, r, v, symmetric_curve(family, noise), settings.significance)

    noise = least_refuted_noise(family, refuted, tolerance)
    return 0.0 if noise is None else family.epsilon(noise, settings.delta)


@lru_cache(maxsize=512)
def symmetric_curve(family: Family, noise: float) -> Curve:
    """The family's symmetric curve, kept because searches for different counts try the same noise levels."""
    return family.symmetric_curve(noise)


def _check_counts(m: int, r: int, v: int) -> None:
    if not (0 <= v <= r <= m and m > 0):
        raise InputError(
            f"{v} right of {r} guesses at {m} canaries is impossible. Give 0 ≤ v ≤ r ≤ m, m > 0."
        )
