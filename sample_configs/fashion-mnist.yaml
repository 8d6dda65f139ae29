# The paper's main audit: softmax regression on Fashion-MNIST, 2,500 steps in 5 phases.
# The canary is added, so that the game is the one whose ε is 8. The paper's pseudocode replaces a record
# (--set canary.insertion=replace); the same noise then claims ε = 19.15.
# For a tight bound in a fifth of the time: --set game.mode=isolated --set canary.kind=crafted
data:     {name: fashion-mnist}
model:    {name: softmax}
training: {phases: 5, steps_per_phase: 500, batch_size: 4096, lr: 0.01, max_grad_norm: 1.0}
privacy:  {epsilon: 8, delta: 1e-4}
canary:   {kind: mahalanobis, phase: 5, insertion: add}
game:     {mode: full, rounds: 1900, calibration_rounds: 100, seed: 0}
