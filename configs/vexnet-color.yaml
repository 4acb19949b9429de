model: {name: vexnet-color, lr: 0.005}
data: {sigma: [5, 60], channels: 3, crop: [64, 64], batch_size: 2, steps_per_epoch: 5000, drawings: 0.02, noise_maps: 0.1}
trainer: {max_steps: 20000}
