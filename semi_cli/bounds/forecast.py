"""Whether each method would refute a claim, given the attack's true ROC.

These are approximations for planning, checked by simulation. No bound or verdict's validity rests on them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri, pdtr

from semi_cli.bounds import guesses, one_run, thresholds
from semi_cli.bounds.curves import Curve, Family, family_of, noise_for
from semi_cli.bounds.rank import RankTest
from semi_cli.bounds.scores import Floats
from semi_cli.bounds.settings import Settings

_DRAWS = 1500
_HOPELESS_ERRORS = 5000  # so many wrong guesses are far past the best number of guesses


@dataclass(frozen=True)
class Audit:
    """An audit of the claim `epsilon` with these counts, which should refute it with chance `power`."""

    n_in: int
    n_out: int
    epsilon: float
    settings: Settings
    power: float


def cp_catches(curve: Curve, audit: Audit) -> bool:
    """`cp` at the centiles of the scores, with error counts as unlucky as `power` allows."""
    return _rates_catch(thresholds.cp_from_rates, thresholds.CENTILES, curve, audit)


def dkw_catches(curve: Curve, audit: Audit) -> bool:
    """`dkw` at a fine grid of thresholds, with error counts as unlucky as `power` allows."""
    return _rates_catch(thresholds.dkw_from_rates, ndtr(np.linspace(-4, 4, 401)), curve, audit)


def rank_catches(family: Family, curve: Curve, audit: Audit) -> bool:
    """The rank test, by a small simulation."""
    test = RankTest(family, audit.n_in, audit.n_out, audit.settings)
    critical = _critical_value(test, noise_for(family, audit.epsilon, audit.settings.delta))
    return bool(np.mean(test.simulate(curve, _DRAWS) > critical) >= audit.power)


def one_run_catches(curve: Curve, audit: Audit) -> bool:
    """`one-run` at the best number of guesses."""
    return _guesses_catch(
        lambda m, r, v: guesses.refutes_epsilon(m, r, v, audit.epsilon, audit.settings), curve, audit
    )


def one_run_fdp_catches(curve: Curve, audit: Audit) -> bool:
    """`one-run-fdp` at the best number of guesses."""
    family, settings = family_of(audit.settings), audit.settings
    claimed = guesses.symmetric_curve(family, noise_for(family, audit.epsilon, settings.delta))
    return _guesses_catch(
        lambda m, r, v: guesses.refutes_curve(m, r, v, claimed, settings.significance), curve, audit
    )


def _rates_catch(from_rates: thresholds.FromRates, flagged: Floats, curve: Curve, audit: Audit) -> bool:
    def unlucky(rate: Floats, n: int) -> Floats:
        rate = rate.clip(0, 1)
        return (rate + ndtri(audit.power) * np.sqrt(rate * (1 - rate) / n)).clip(0, 1)

    fpr, tpr = curve.at_share(flagged, audit.n_in / (audit.n_in + audit.n_out))
    rates = unlucky(fpr, audit.n_out), unlucky(1 - tpr, audit.n_in)
    return from_rates(*rates, audit.n_in, audit.n_out, audit.settings) > audit.epsilon


@lru_cache(maxsize=8)
def _critical_value(test: RankTest, noise: float) -> float:
    """About the value that the test uses, whose safety margin costs it a sixth of its false alarms."""
    draws = test.simulate(test.family.curve(noise), _DRAWS)
    return float(np.quantile(draws, 1 - test.settings.significance * 5 / 6, method="higher"))


def _guesses_catch(refutes: Callable[[int, int, int], bool], curve: Curve, audit: Audit) -> bool:
    m = one_run.fair_count(audit.n_in, audit.n_out)
    for series in one_run.choices(m, audit.settings):
        for option in series:
            expected = max(0.0, option.expected_errors(m, curve))
            if expected > _HOPELESS_ERRORS:
                break
            errors = int(np.searchsorted(pdtr(np.arange(2 * expected + 20), expected), audit.power))
            if errors < option.total and refutes(m, option.total, option.total - errors):
                return True
    return False
