"""The table of methods, and the one way to call them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semi_cli.bounds import thresholds
from semi_cli.bounds.scores import Scores
from semi_cli.bounds.settings import Sampling, Settings
from semi_cli.errors import InputError

__all__ = ["METHODS", "Bound", "Sampling", "Settings", "ceiling", "lower_bound", "methods_for"]


@dataclass(frozen=True)
class Bound:
    method: str
    epsilon_lower: float
    ceiling: float
    n_in: int
    n_out: int
    assumes: str


METHODS: dict[str, tuple[Callable[..., float], Callable[..., float]]] = {
    "cp": (thresholds.cp, thresholds.cp_from_rates),
    "dkw": (thresholds.dkw, thresholds.dkw_from_rates),
}


def lower_bound(method: str, scores: Scores, settings: Settings) -> Bound:
    if method not in METHODS or scores.one_run:
        raise InputError(f"Method {method!r} does not fit these scores.")
    if method == "cp":
        scores = thresholds.with_calibration(scores, settings)
    top = ceiling(method, scores.n_in, scores.n_out, settings)
    epsilon = METHODS[method][0](scores, settings)
    return Bound(method, epsilon, top, scores.n_in, scores.n_out, "Rounds are independent.")


def ceiling(method: str, n_in: int, n_out: int, settings: Settings) -> float:
    return METHODS[method][1](np.zeros(1), np.zeros(1), n_in, n_out, settings)


def methods_for(one_run: bool, sampling: Sampling | None) -> list[str]:
    return [] if one_run else list(METHODS)
