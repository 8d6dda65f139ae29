# One training run on Fashion-MNIST. Each canary has its own coin and its own phase.
data:     {name: fashion-mnist}
model:    {name: softmax}
training: {phases: 5, steps_per_phase: 500, batch_size: 4096, lr: 0.01, max_grad_norm: 1.0}
privacy:  {epsilon: 8, delta: 1e-4}
canary:   {kind: crafted, count: 2000}
game:     {mode: one-run}
