# From a small eps, the fit drives p and q to 1 everywhere, and nothing is left of the adaptivity.
model:
  name: kirchhoff
  lr: 0.2
  options: {outer: 5, inner: 1, gamma: 0.000002, eps: 100.0, fidelity: 1.0, rate: 1.0}
data: {sigma: 25, crop: [64, 64], batch_size: 4, steps_per_epoch: 400}
trainer: {max_steps: 300}
