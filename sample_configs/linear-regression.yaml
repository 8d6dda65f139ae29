# Ten plain SGD updates of linear regression, each on 50 fresh records. With no clipping, `sgd` uses the
# population's exact gradient mean and covariance.
data:     {name: gaussian, dimensions: 5, covariance: 1, label_noise: 1, records_per_phase: 50}
model:    {name: linear-regression}
training: {phases: 10, steps_per_phase: 1, batch_size: 50, lr: 0.05, max_grad_norm: inf}
privacy:  {epsilon: inf}
canary:   {kind: mahalanobis, phase: 5, insertion: replace}
game:     {rounds: 10000}
