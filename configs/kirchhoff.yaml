model:
  name: kirchhoff
  lr: 0.15
  options: {outer: 5, inner: 1, gamma: 0.03, eps: 0.0003, rate: 5.0, mu: 0.02}
data: {sigma: 25, crop: [64, 64], batch_size: 4, steps_per_epoch: 400}
trainer: {max_steps: 300}
