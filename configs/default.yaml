# For every model that has no config of its own.
data: {sigma: 25, crop: [64, 64], batch_size: 6, steps_per_epoch: 400}
trainer: {max_steps: 400}
