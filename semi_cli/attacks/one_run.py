"""White-box scores for many canaries that share one update."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from semi_cli.attacks.gradients import Gradients, Records, Weights
from semi_cli.attacks.metric import Array, Metric
from semi_cli.attacks.phase_model import PhaseModel
from semi_cli.errors import TooLargeError

COIN_VARIANCE = 0.25
_MAX_ELEMENTS = 150_000_000
_REPLAY_STEPS = 100


def check_joint_size(canaries: int, parameters: int) -> None:
    """Refuse more canaries than can be crafted or scored together in a few GB."""
    if canaries * (parameters + canaries) > _MAX_ELEMENTS:
        raise TooLargeError(
            f"{canaries:,} canaries of {parameters:,} parameters are too many to treat together. "
            "Lower canary.count, or freeze some parameters."
        )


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
    """Scores the canaries of one update from the snapshots around it.

    The attack predicts the update from the other records, and fits V's weight on Σ to what is left over.
    """

    model: PhaseModel
    gradients: Gradients
    reference: Records
    background: Records
    """The update's other records which DP allows the auditor to know."""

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
        covariance = gradients.covariance(midway, self.reference)
        shifts = canary_gradients.astype(np.float64) / model.records
        observed = model.mean_gradient(before, after)[gradients.scored]
        # The replay follows a path that bends, but it can be unstable, or unlike the user's optimiser.
        expected = np.stack([gradients.mean(midway[None], self.background)[0], self._replay(before)])
        unexplained = observed - expected - shifts.sum(axis=0) / 2
        misfit = covariance.fitted_weight(unexplained, model.noise_variance)
        best = int(np.nan_to_num(misfit, nan=np.inf).argmin())
        weight = max(float(misfit[best]), replace(model, fresh_records=False).data_weight)
        return joint_scores(
            shifts, observed - expected[best], Metric(covariance, weight, model.noise_variance)
        )

    def _replay(self, before: Weights) -> Array:
        """Return ḡ of noiseless descent on the background, in coarse steps that cost less than training."""
        schedule, gradients = self.model.schedule, self.gradients
        steps = int(np.clip(schedule.steps * schedule.sample_rate, 1, _REPLAY_STEPS))
        weights, rate = before, np.float32(schedule.lr * schedule.steps / steps)
        for _ in range(steps):
            weights = weights - rate * gradients.whole_mean(weights[None], self.background)[0]
        return self.model.mean_gradient(before, weights)[gradients.scored]
