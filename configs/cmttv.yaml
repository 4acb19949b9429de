model:
  name: cmttv
  lr: 0.1
  options: {eps: 100.0, tau: 1.0, alpha: 15.0, scale_min: 0.7, scale_max: 1.5}
data: {sigma: 25, channels: 3, crop: [64, 64], batch_size: 3, steps_per_epoch: 400}
trainer: {max_steps: 400}
