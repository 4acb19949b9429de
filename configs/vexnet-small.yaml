model: {name: vexnet-small, lr: 0.005, warm_up: 720}
data:
  sigma: [5, 60]
  crop: [64, 64]
  batch_size: 4
  steps_per_epoch: 4000
  recipe:
    drawings: 0.02
    noise_maps: 0.1
trainer: {max_steps: 36000}
