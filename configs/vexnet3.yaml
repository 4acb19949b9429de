# The first of two stages, in which only the new steps learn; vexnet3-again is the second.
model:
  name: vexnet3
  options: {frozen: [early, late]}
  lr: 0.01
  weight_decay: 0.01
data:
  sigma: [5, 60]
  crop: [128, 128]
  steps_per_epoch: 500
  batch_size: 4
  recipe:
    scales: {1.0: 0.55, 0.8: 0.2, 0.6: 0.13, 1.6: 0.1}
    repetition: 0.3
    drawings: 0.02
    noise_maps: 0.1
trainer: {max_steps: 1500}
