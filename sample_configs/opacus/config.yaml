# Audit a trainer written with Opacus (pip install opacus). To see the gate fail, break the trainer:
#   semi audit sample_configs/opacus/config.yaml --run broken --set trainer.options.fault=noise-short
# A fault in the training code shows on a small model and a short phase too, so this audit is a cheap one.
data:     {name: digits, records_per_phase: 128}
model:    {name: softmax}
training: {phases: 2, steps_per_phase: 8, batch_size: 64, lr: 0.1, max_grad_norm: 1.0}
privacy:  {epsilon: 8, delta: 1e-4}
canary:   {kind: crafted, phase: 2, insertion: add}
game:     {mode: isolated, rounds: 500, calibration_rounds: 20, seed: 0}
trainer:
  function: train.py:train_phase
  options: {fault: none, optimizer: sgd}   # train.py lists the choices
