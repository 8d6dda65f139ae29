# Describes the training in train.py, so that `semi plant` can craft canaries for it.
data:     {name: digits}
model:    {factory: model.py:build}
training: {phases: 4, steps_per_phase: 40, batch_size: 128, lr: 0.1, max_grad_norm: 1.0}
privacy:  {epsilon: 2, delta: 1e-4}
canary:   {kind: crafted, count: 200}
