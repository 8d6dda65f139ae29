"""One Opacus training run on digits, with the canaries of `semi plant`. It does not import semi."""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import torch
from model import build
from opacus import GradSampleModule
from opacus.optimizers import DPOptimizer
from safetensors.torch import load_file
from sklearn.datasets import load_digits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plant", type=Path, default=Path("semi-plant"), help="the folder of `semi plant`")
    parser.add_argument("--out", type=Path, default=Path("checkpoints"), help="where to save the snapshots")
    parser.add_argument("--no-noise", action="store_true", help="break the training, to see a violation")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Full backward hook")  # about Opacus's hooks, and harmless
    job = json.loads((options.plant / "job.json").read_text())
    digits = load_digits()
    images, labels = (digits.images[:, None] / 16).astype(np.float32), digits.target

    model = build()
    model.load_state_dict(load_file(options.plant / job["initial"]))
    model = GradSampleModule(model)
    # PrivacyEngine.make_private would take the sample rate and the divisor from the size of the data, which
    # depends on the coins. The job fixes both.
    optimizer = DPOptimizer(
        torch.optim.SGD(model.parameters(), lr=job["lr"]),
        noise_multiplier=0.0 if options.no_noise else job["noise_multiplier"],
        max_grad_norm=job["max_grad_norm"],
        expected_batch_size=job["batch_size"],
    )

    options.out.mkdir(parents=True, exist_ok=True)
    torch.save(model.state_dict(), options.out / "snapshot-0.pt")
    for phase in job["phases"]:
        canaries = np.load(options.plant / phase["add"])
        x = torch.from_numpy(np.concatenate([images[phase["rows"]], canaries["x"]]))
        y = torch.from_numpy(np.concatenate([labels[phase["rows"]], canaries["class_index"]]))
        for _ in range(job["steps"]):
            batch = torch.rand(len(y)) < job["sample_rate"]
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
            optimizer.step()
        torch.save(model.state_dict(), options.out / f"snapshot-{phase['index']}.pt")
    print(f"Saved {len(job['phases']) + 1} snapshots in {options.out}.")


if __name__ == "__main__":
    main()
