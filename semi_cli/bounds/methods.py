"""The table of methods, and the one way to call them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from semi_cli.bounds import forecast, one_run, thresholds
from semi_cli.bounds.curves import Curve, Family, Gaussian, check_delta, family_of
from semi_cli.bounds.rank import RankTest
from semi_cli.bounds.scores import Scores
from semi_cli.bounds.settings import Sampling, Settings
from semi_cli.errors import InputError, SemiError

__all__ = [
    "METHODS",
    "Bound",
    "Method",
    "Sampling",
    "Settings",
    "ceiling",
    "lower_bound",
    "method_named",
    "methods_for",
]


@dataclass(frozen=True)
class Bound:
    """A lower bound on ε. `n_in`, `n_out` and `ceiling` are for the rows that were counted."""

    method: str
    epsilon_lower: float
    ceiling: float
    n_in: int
    n_out: int
    assumes: str


@dataclass(frozen=True)
class Method:
    """One way to turn scores into a bound."""

    bound: Callable[[Scores, Settings], float]
    ceiling: Callable[[int, int, Settings], float]  # for perfect separation of (n_in, n_out) rows
    catches: Callable[[Curve, forecast.Audit], bool]  # whether an attack with this ROC is likely to refute
    assumes: Callable[[Settings], str]
    prepare: Callable[[Scores, Settings], Scores] = lambda scores, _: scores  # picks the rows to count
    one_run: bool = False  # valid for the dependent scores of one training run
    on_curves: bool = False  # reads ε off a family of trade-off curves, and so needs a δ above 0
    needs_sampling: bool = False


_INDEPENDENT = "independent rounds"
_FAIR_COINS = "a fair, independent coin for each canary"
_ANY_MECHANISM = "nothing about the mechanism"


def _curves(sampling: Sampling | None) -> str:
    if sampling is None:
        return "a Gaussian trade-off curve; ε is read off that family of curves"
    return (
        f"the accountant's trade-off curve for {sampling.steps} Poisson-sampled Gaussian steps at rate "
        f"{sampling.sample_rate:.4g} ({sampling.adjacency}); ε is read off that family of curves"
    )


def _rank_method(sampled: bool) -> Method:
    def family(settings: Settings) -> Family:
        return family_of(settings) if sampled else Gaussian()

    def bound(scores: Scores, settings: Settings) -> float:
        test = RankTest(family(settings), scores.n_in, scores.n_out, settings)
        return test.epsilon(test.statistic(scores))

    return Method(
        bound,
        lambda n_in, n_out, settings: RankTest(family(settings), n_in, n_out, settings).ceiling(),
        lambda curve, audit: forecast.rank_catches(family(audit.settings), curve, audit),
        lambda settings: f"{_INDEPENDENT}, and {_curves(settings.sampling if sampled else None)}",
        on_curves=True,
        needs_sampling=sampled,
    )


METHODS: dict[str, Method] = {
    "cp": Method(
        thresholds.cp,
        partial(thresholds.ceiling, thresholds.cp_from_rates),
        forecast.cp_catches,
        lambda _: f"{_INDEPENDENT}, and {_ANY_MECHANISM}",
        thresholds.with_calibration,
    ),
    "dkw": Method(
        thresholds.dkw,
        partial(thresholds.ceiling, thresholds.dkw_from_rates),
        forecast.dkw_catches,
        lambda _: f"{_INDEPENDENT}, and {_ANY_MECHANISM}",
    ),
    "gdp": _rank_method(sampled=False),
    "accountant": _rank_method(sampled=True),
    "one-run": Method(
        partial(one_run.bound, one_run.ANY_MECHANISM),
        partial(one_run.ceiling, one_run.ANY_MECHANISM),
        partial(forecast.guesses_catch, one_run.ANY_MECHANISM),
        lambda _: f"{_FAIR_COINS}, and {_ANY_MECHANISM}",
        one_run.with_fair_coins,
        one_run=True,
    ),
    "one-run-fdp": Method(
        partial(one_run.bound, one_run.CURVES),
        partial(one_run.ceiling, one_run.CURVES),
        partial(forecast.guesses_catch, one_run.CURVES),
        lambda settings: f"{_FAIR_COINS}, and {_curves(settings.sampling)}",
        one_run.with_fair_coins,
        one_run=True,
        on_curves=True,
    ),
}


def lower_bound(method: str, scores: Scores, settings: Settings) -> Bound:
    """An ε that the mechanism's true ε at `settings.delta` is at least, with chance `settings.confidence`.

    The guarantee holds for one attack and one method that were chosen before looking at the audit rows.
    """
    entry = method_named(method, settings)
    if scores.one_run and not entry.one_run:
        raise InputError(
            f"Method {method} needs independent rounds, and the scores of one training run are not "
            "independent. Use method one-run or one-run-fdp."
        )
    scores = entry.prepare(scores, settings)
    top = ceiling(method, scores.n_in, scores.n_out, settings)
    epsilon = 0.0 if scores.constant else _finite(method, entry.bound(scores, settings))
    return Bound(method, min(epsilon, top), top, scores.n_in, scores.n_out, entry.assumes(settings))


def ceiling(method: str, n_in: int, n_out: int, settings: Settings) -> float:
    """What the method gives for perfectly separated scores at these counts; 0 if a class is empty."""
    entry = method_named(method, settings)
    if not (n_in >= 0 and n_out >= 0):
        raise InputError(f"There cannot be {n_in} members and {n_out} non-members. Give counts of 0 or more.")
    return _finite(method, entry.ceiling(n_in, n_out, settings)) if n_in and n_out else 0.0


def methods_for(one_run: bool, sampling: Sampling | None) -> list[str]:
    """The methods made for this kind of run. The one-run methods also accept rounds, but are weaker there."""
    return [
        name
        for name, entry in METHODS.items()
        if entry.one_run == one_run and (sampling or not entry.needs_sampling)
    ]


def method_named(method: str, settings: Settings) -> Method:
    """The table's entry, or a refusal with the reason if it is unknown or does not fit the settings."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Give one of: {', '.join(METHODS)}.")
    entry = METHODS[method]
    if entry.needs_sampling and settings.sampling is None:
        raise InputError(
            f"Method {method} needs the sample rate and steps of a DP-SGD run, and these scores come with "
            "none. Use method gdp or cp."
        )
    if entry.on_curves:
        check_delta(settings.delta)
    return entry


def _finite(method: str, epsilon: float) -> float:
    if not math.isfinite(epsilon):
        raise SemiError(f"Method {method} could not compute a bound. Try another method.")
    return float(epsilon)
