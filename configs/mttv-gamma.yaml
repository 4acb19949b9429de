model:
  name: mttv-gamma
  lr: 0.1
  options: {eps: 100.0, tau: 1.0, alpha: 15.0, scale_min: 0.7, scale_max: 1.5, fidelity: 0.02}
data: {noise: gamma, sigma: 0.3333, crop: [64, 64], batch_size: 6, steps_per_epoch: 400}
trainer: {max_steps: 400}
