# A mean whose population and batch size change from phase to phase, with the canary in two known phases.
# For one phase drawn at random in each round: --set canary.phase=random
data:
  name: gaussian
  dimensions: 2
  covariance: [[1, 0.6], [0.6, 2]]
  by_phase:
    - {mean: [0, 0], batch_size: 10}
    - {mean: [1, 0], batch_size: 20}
    - {mean: [2, 1], batch_size: 10, covariance: [[2, -0.5], [-0.5, 1]]}
    - {mean: [3, 1], batch_size: 40}
model:    {name: mean}
training: {phases: 4}
canary:   {kind: crafted, distance: 3, phase: [1, 3]}
game:     {rounds: 50000}
