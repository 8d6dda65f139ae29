"""Whether each method would refute a claim, given the attack's true ROC.

These are approximations for planning, checked by simulation. No bound or verdict's validity rests on them.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import bdtr, ndtr, ndtri

from semi_cli.bounds import one_run, thresholds
from semi_cli.bounds.curves import Curve, Family, noise_for
from semi_cli.bounds.guess_plan import tolerated_errors
from semi_cli.bounds.rank import RankTest
from semi_cli.bounds.scores import Floats
from semi_cli.bounds.settings import Settings

_DRAWS = 4000


@dataclass(frozen=True)
class Audit:
    """An audit of the claim `epsilon` with these counts, which should refute it with chance `power`."""

    n_in: int
    n_out: int
    epsilon: float
    settings: Settings
    power: float


def cp_catches(curve: Curve, audit: Audit) -> bool:
    """`cp` at the centiles and between the classes, with error counts as unlucky as `power` allows."""
    flagged = np.append(thresholds.CENTILES, audit.n_in / (audit.n_in + audit.n_out))
    return _rates_catch(thresholds.cp_from_rates, flagged, curve, audit)


def dkw_catches(curve: Curve, audit: Audit) -> bool:
    """`dkw` at a fine grid of thresholds, with error counts as unlucky as `power` allows."""
    return _rates_catch(thresholds.dkw_from_rates, ndtr(np.linspace(-4, 4, 401)), curve, audit)


def rank_catches(family: Family, curve: Curve, audit: Audit) -> bool:
    """The rank test, by a small simulation."""
    test = RankTest(family, audit.n_in, audit.n_out, audit.settings)
    critical = _critical_value(test, noise_for(family, audit.epsilon, audit.settings.delta))
    return bool(np.mean(test.simulate(curve, _DRAWS) > critical) >= audit.power)


def guesses_catch(test: one_run.GuessTest, curve: Curve, audit: Audit) -> bool:
    """A one-run method at the guesses that it makes against the claim, with errors that are independent."""
    m = one_run.fair_count(audit.n_in, audit.n_out)
    guesses = one_run.guesses_against(test, audit.epsilon, m, audit.settings)
    errors = tolerated_errors(m, guesses.total, test.against(audit.epsilon, audit.settings))
    if errors < 0:
        return False
    return bool(bdtr(errors, guesses.total, guesses.expected_errors(m, curve) / guesses.total) >= audit.power)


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
