model: {name: vexnet, lr: 0.004, warm_up: 1280}
data: {sigma: [5, 60], crop: [64, 64], batch_size: 4, steps_per_epoch: 4000, drawings: 0.02, noise_maps: 0.1}
trainer: {max_steps: 64000}
