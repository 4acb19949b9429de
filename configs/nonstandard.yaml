model:
  name: nonstandard
  lr: 0.1
  options: {dynamic: true, steps: 10, tau: 0.2, fidelity: 0.02, threshold: 100.0}
data: {sigma: 25, crop: [64, 64], batch_size: 6, steps_per_epoch: 400}
trainer: {max_steps: 400}
