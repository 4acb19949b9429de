model:
  name: hybrid
  lr: 0.15
  options: {dynamic: true, steps: 14, threshold: 20.0, k: 0.1}
data: {sigma: 25, crop: [128, 128], batch_size: 3, steps_per_epoch: 600}
trainer: {max_steps: 600}
