model: {name: vector-tv, lr: 0.1}
data: {sigma: 25, channels: 3, crop: [64, 64], batch_size: 3, steps_per_epoch: 400}
trainer: {max_steps: 400}
