# The second stage of vexnet2.
out: runs/vexnet2-again
model: {weights: runs/vexnet2/model.safetensors, lr: 0.003, weight_decay: 0.01}
data:
  sigma: [5, 60]
  crop: [128, 128]
  steps_per_epoch: 2000
  batch_size: 8
  seed: 1
  recipe:
    scales: {1.0: 0.55, 0.8: 0.2, 0.6: 0.13, 1.6: 0.1}
    drawings: 0.02
    noise_maps: 0.1
trainer: {max_steps: 59400}
