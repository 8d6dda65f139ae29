"""The white-box attack's model of one phase of DP-SGD."""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from semi_cli.training.dpsgd import Schedule

Weights = TypeVar("Weights", NDArray[np.float32], NDArray[np.float64])


@dataclass(frozen=True)
class PhaseModel:
    """A phase's mean gradient ḡ = (θ_before − θ_after)/(Kη) is taken as N(μ, V), with V = a·Σ + b·I.

    μ and Σ are the moments of one record's clipped gradient. The canary moves the mean by g*/n where it is
    added, and by (g* − μ)/n where it replaces a record. Where the model is wrong the scores are weaker, but
    every bound on them still holds.
    """

    schedule: Schedule
    records: int
    """n, the records in the phase."""
    fresh_records: bool
    """Whether the phase's records are a fresh sample that the attack does not see."""
    replaces: bool

    @property
    def noise_variance(self) -> float:
        """b = σ²C²/(K·B²)."""
        s = self.schedule
        if not s.noise_multiplier:
            return 0.0
        return (s.noise_multiplier * s.max_grad_norm / s.batch_size) ** 2 / s.steps

    @property
    def data_weight(self) -> float:
        """a = 1/n + (1 − q)/(K·B), without the 1/n where the records are fixed."""
        s = self.schedule
        weight = self.fresh_records / self.records + (1 - s.sample_rate) / (s.steps * s.batch_size)
        # A phase with no randomness at all has V = 0. Any metric separates it; take the population's.
        return weight if weight or self.noise_variance else 1 / self.records

    @property
    def data_weight_in(self) -> float:
        """a with the canary in. Replacing leaves n − 1 random records, which shows in a single step."""
        if self.replaces and self.fresh_records and self.schedule.steps == 1 and self.records > 1:
            return self.data_weight * (self.records - 1) / self.records
        return self.data_weight

    def spanning(self, phases: int) -> Self:
        """Return the model of several phases seen as one, with no snapshot between them."""
        s = self.schedule
        schedule = replace(s, steps=s.steps * phases, sample_rate=s.sample_rate / phases)
        return replace(self, schedule=schedule, records=self.records * phases)

    def mean_gradient(self, before: Weights, after: Weights) -> NDArray[np.float64]:
        """Return ḡ."""
        return (before.astype(np.float64) - after) / (self.schedule.steps * self.schedule.lr)

    def midway(self, before: Weights, after: Weights) -> Weights:
        """Return the mean of the K points where gradients were taken, were the path straight."""
        steps = self.schedule.steps
        return before + (after - before) * ((steps - 1) / (2 * steps))
