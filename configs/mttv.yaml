# From a large eps, the exponent alone sets the diffusivity. A small one ends in a worse optimum.
model:
  name: mttv
  lr: 0.1
  options: {eps: 100.0, tau: 1.0, alpha: 15.0, scale_min: 0.7, scale_max: 1.5}
data: {sigma: 25, crop: [64, 64], batch_size: 6, steps_per_epoch: 400}
trainer: {max_steps: 400}
