"""One phase of DP-SGD with Opacus, and switches that break it. It needs `pip install opacus`.

trainer.options.optimizer is a key of OPTIMIZERS, and trainer.options.fault is one of FAULTS.
To start a trainer of your own, copy this file and delete all that mentions a fault.
"""

from functools import partial

import torch
from opacus import GradSampleModule
from opacus.optimizers import DPOptimizer
from opacus.utils.uniform_sampler import UniformWithReplacementSampler
from torch.nn.functional import cross_entropy

OPTIMIZERS = {
    "sgd": torch.optim.SGD,
    "momentum": partial(torch.optim.SGD, momentum=0.9),
    "adam": torch.optim.Adam,
}
FAULTS = (
    "none",
    "noise-over-batch",  # the noise is divided by the batch size once too often
    "noise-short",  # 30% of the noise is missing
    "no-clipping",  # the clip norm is ignored
    "clip-mean",  # the batch's mean gradient is clipped, in place of each record's
    "counted-twice",  # an augmented copy of each record is clipped as a record of its own
    "fixed-seed",  # every run draws the same noise
    "no-update",  # the weights never move
)


def train_phase(model, x, y, phase):
    fault = option(phase, "fault", FAULTS)
    noise_scale = {"noise-over-batch": 1 / phase.batch_size, "noise-short": 0.7}.get(fault, 1)

    # PrivacyEngine.make_private would take the sample rate and the divisor from the length of the data,
    # which the canary changes. Built from its parts, Opacus uses exactly the declared ones.
    private = GradSampleModule(model)
    optimizer = {"no-clipping": Unclipped, "clip-mean": MeanClipped}.get(fault, DPOptimizer)(
        OPTIMIZERS[option(phase, "optimizer", OPTIMIZERS)](private.parameters(), lr=phase.lr),
        noise_multiplier=phase.noise_multiplier * noise_scale,
        max_grad_norm=phase.max_grad_norm,
        expected_batch_size=phase.batch_size,
        generator=torch.Generator(phase.device).manual_seed(42) if fault == "fixed-seed" else None,
    )
    batches = UniformWithReplacementSampler(
        num_samples=len(x), sample_rate=phase.sample_rate, steps=phase.steps
    )

    for rows in batches:
        inputs, labels = x[rows], y[rows]
        if fault == "counted-twice":
            inputs, labels = torch.cat([inputs, inputs + 0.05 * torch.randn_like(inputs)]), labels.repeat(2)
        optimizer.zero_grad()
        cross_entropy(private(inputs), labels).backward()
        if fault != "no-update":
            optimizer.step()


def option(phase, name, choices):
    """Return an option, by default the first choice. A misspelt fault must not pass as correct training."""
    if unknown := phase.options.keys() - {"fault", "optimizer"}:
        raise ValueError(f"trainer.options takes fault and optimizer, not {', '.join(unknown)}")
    value = phase.options.get(name, next(iter(choices)))
    if value not in choices:
        raise ValueError(f"trainer.options.{name} is {value!r}. Choose from {', '.join(choices)}")
    return value


class Unclipped(DPOptimizer):
    def clip_and_accumulate(self):
        for parameter in self.params:
            parameter.summed_grad = parameter.grad_sample.sum(0)


class MeanClipped(Unclipped):
    def clip_and_accumulate(self):
        super().clip_and_accumulate()
        mean = torch.cat([p.summed_grad.flatten() for p in self.params]) / self.expected_batch_size
        for parameter in self.params:
            parameter.summed_grad *= (self.max_grad_norm / mean.norm()).clamp(max=1)
