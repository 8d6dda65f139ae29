# One trainable layer on a frozen VGG-16, pretrained on a public split, then ten single DP-SGD updates of
# 64 private records. It needs the [vision] extra. The features are computed once and cached.
data:        {name: cifar-10, records_per_phase: 64}
model:       {name: backbone, backbone: vgg16.tv_in1k}
pretraining: {records: 25000, steps: 3000, batch_size: 64, lr: 0.01}
training:    {phases: 10, steps_per_phase: 1, batch_size: 64, lr: 0.1, max_grad_norm: 1.0}
privacy:     {epsilon: 1, delta: 1e-4}
canary:      {kind: mahalanobis, phase: 5, insertion: add}
game:        {rounds: 1900, calibration_rounds: 100}
