# Logistic regression, pretrained on a public split, then ten single DP-SGD updates of 64 private records.
data:        {name: fashion-mnist, records_per_phase: 64}
model:       {name: softmax}
pretraining: {records: 30000, steps: 3000, batch_size: 64, lr: 0.1}
training:    {phases: 10, steps_per_phase: 1, batch_size: 64, lr: 0.1, max_grad_norm: 1.0}
privacy:     {epsilon: 1, delta: 1e-4}
canary:      {kind: mahalanobis, phase: 5, insertion: add}
game:        {rounds: 1900, calibration_rounds: 100}
