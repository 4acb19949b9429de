# The second stage of vexnet3, in which the layers behind the first new step learn too.
out: runs/vexnet3-again
model:
  weights: runs/vexnet3/model.safetensors
  options: {frozen: [early]}
  lr: 0.001
  weight_decay: 0.01
data:
  sigma: [5, 60]
  crop: [128, 128]
  steps_per_epoch: 500
  batch_size: 6
  seed: 1
  recipe:
    scales: {1.0: 0.55, 0.8: 0.2, 0.6: 0.13, 1.6: 0.1}
    repetition: 0.3
    drawings: 0.02
    noise_maps: 0.1
trainer: {max_steps: 2000}
