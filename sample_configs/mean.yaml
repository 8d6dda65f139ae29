# The running mean of Gaussian batches. The canary lies at Mahalanobis distance 5, so m* = 25.
# It claims no ε, so run train-phases, score and bound: the gate has nothing to test.
# The paper's subsampled protocol: --set data.base_records=20
data:     {name: gaussian, dimensions: 1, mean: 0, covariance: 1}
model:    {name: mean}
training: {phases: 10, batch_size: 10}
canary:   {kind: crafted, distance: 5, phase: 5}
game:     {rounds: 50000}
