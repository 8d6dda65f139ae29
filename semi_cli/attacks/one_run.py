"""White-box scores for many canaries that share one update."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from semi_cli.attacks.gradients import Gradients, Records, Weights
from semi_cli.attacks.metric import Array, Metric
from semi_cli.attacks.phase_model import PhaseModel
from semi_cli.errors import InputError

COIN_VARIANCE = 0.25
_MAX_ELEMENTS = 150_000_000


def check_joint_size(canaries: int, parameters: int) -> None:
    """Refuse more canaries than can be crafted or scored together in a few GB."""
    if not fits_jointly(canaries, parameters):
        raise InputError(
            f"{canaries:,} canaries of {parameters:,} parameters are too many to treat together. "
            "Lower canary.count, or freeze some parameters."
        )


def fits_jointly(canaries: int, parameters: int) -> bool:
    """Whether this many canaries can be crafted or scored together."""
    return canaries * (parameters + canaries) <= _MAX_ELEMENTS


def joint_scores(shifts: Array, residual: Array, metric: Metric) -> Array:
    """Return each canary's log-likelihood ratio, with the other canaries' coins treated as Gaussian noise.

    `residual` is ḡ − μ, and canary j adds `shifts[j]` to it if it is in. Solving for all coins together
    removes what the canaries' gradients share. No coin is looked at.
    """
    whitened = metric.solve(shifts)
    overlap = whitened @ shifts.T
    evidence = whitened @ (residual - shifts.sum(axis=0) / 2)
    inverse = np.linalg.inv(np.eye(len(shifts)) + COIN_VARIANCE * overlap)
    # Dividing by the diagonal takes each canary's own coin back out of the noise (Sherman–Morrison).
    return inverse @ evidence / np.diag(inverse)


@dataclass(frozen=True)
class OneRunAttack:
    """Scores the canaries of one update from the snapshots around it."""

    model: PhaseModel
    gradients: Gradients
    reference: Records
    background: Records
    """The update's other records where the auditor knows them, as DP allows; else the reference records."""

    def score_records(self, before: Weights, after: Weights, canaries: Records) -> Array:
        """Return the score of each canary record."""
        check_joint_size(len(canaries[1]), self.gradients.size)
        return self._score(
            before, after, self.gradients.of_records(self.model.midway(before, after), canaries)
        )

    def score_coordinates(self, before: Weights, after: Weights, coordinates: NDArray[np.int64]) -> Array:
        """Return the score of each gradient canary."""
        check_joint_size(len(coordinates), self.gradients.size)
        scored = np.arange(self.gradients.network.size)[self.gradients.scored]
        units = (coordinates[:, None] == scored).astype(np.float32)
        return self._score(before, after, units * np.float32(self.gradients.max_grad_norm))

    def _score(self, before: Weights, after: Weights, canary_gradients: Weights) -> Array:
        model, gradients = self.model, self.gradients
        midway = model.midway(before, after)
        metric = Metric(gradients.covariance(midway, self.reference), model.data_weight, model.noise_variance)
        mean = gradients.mean(midway[None], self.background)[0]
        residual = model.mean_gradient(before, after)[gradients.scored] - mean
        return joint_scores(canary_gradients.astype(np.float64) / model.records, residual, metric)
