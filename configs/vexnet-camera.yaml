# Half of the crops come from simulated cameras on --data.root, and half from --data.clean and --data.noisy.
model: {weights: vexnet-color, lr: 0.003}
data: {noise: camera, channels: 3, crop: [64, 64], batch_size: 2, steps_per_epoch: 2500}
trainer: {max_steps: 5000}
