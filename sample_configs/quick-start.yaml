# What `semi audit` runs when it is given no config: softmax regression on 8 × 8 digits. It needs no download.
data:     {name: digits}
model:    {name: softmax}
training: {phases: 5, steps_per_phase: 100, batch_size: 120, lr: 0.1, max_grad_norm: 1.0}
privacy:  {epsilon: 8, delta: 1e-4}
canary:   {kind: crafted, phase: 5, insertion: add}
game:     {mode: full, rounds: 1900, calibration_rounds: 100, seed: 0}
