model:
  name: pq-laplace
  lr: 0.1
  options: {steps: 12, eps: 0.04}
data: {sigma: 25, crop: [64, 64], batch_size: 6, steps_per_epoch: 400}
trainer: {max_steps: 400}
