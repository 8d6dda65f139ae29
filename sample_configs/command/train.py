"""One phase of DP-SGD for softmax regression in NumPy, as a `trainer.command`: python train.py JOB.json"""

import json
import sys
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file, save_file

job = json.loads(Path(sys.argv[-1]).read_text())
phase, weights, data = job["phase"], load_file(job["weights"]), load_file(job["data"])
rng = np.random.default_rng(phase["seed"])
clip = float(phase["max_grad_norm"])
noise_std = phase["noise_multiplier"] * clip if phase["noise_multiplier"] else 0.0

# The bias becomes one more column, for an input that is always 1.
matrix = np.column_stack([weights["0.weight"], weights["0.bias"]]).astype(np.float64)
inputs = np.column_stack([data["x"], np.ones(len(data["x"]))])
targets = np.eye(len(matrix))[data["y"]]

for _ in range(phase["steps"]):
    batch = rng.random(len(inputs)) < phase["sample_rate"]
    logits = inputs[batch] @ matrix.T
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    errors = odds / odds.sum(axis=1, keepdims=True) - targets[batch]
    # A record's gradient is the outer product of its error and its input.
    norms = np.linalg.norm(errors, axis=1) * np.linalg.norm(inputs[batch], axis=1)
    total = (errors / np.maximum(1, norms / clip)[:, None]).T @ inputs[batch]
    matrix -= phase["lr"] * (total + rng.normal(0, noise_std, matrix.shape)) / phase["batch_size"]

# safetensors needs contiguous arrays, which slices are not.
save_file({"0.weight": matrix[:, :-1].copy(), "0.bias": matrix[:, -1].copy()}, job["output"])
