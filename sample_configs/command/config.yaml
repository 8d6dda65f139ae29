# Audit a trainer in any language or framework. This one needs a `python` on the PATH that has NumPy and
# safetensors. The command runs in this folder, once for each phase, with a job file as its last argument.
data:     {name: digits, records_per_phase: 128}
model:    {name: softmax}
training: {phases: 2, steps_per_phase: 8, batch_size: 64, lr: 0.1, max_grad_norm: 1.0}
privacy:  {epsilon: 8, delta: 1e-4}
canary:   {kind: crafted, phase: 2, insertion: add}
game:     {mode: isolated, rounds: 500, calibration_rounds: 20, seed: 0}
trainer:
  command: [python, train.py]
