# The scenes come from --data.root, and the pairs from --data.clean and --data.noisy.
out: runs/vexnet2-camera
model: {weights: vexnet2-color, lr: 0.004, weight_decay: 0.01}
data:
  noise: correlated
  sigma: [2.8, 56]
  crop: [128, 128]
  steps_per_epoch: 2000
  channels: 3
  batch_size: 6
  recipe:
    by_ratio: true
    white: 0.15
    softened: 0.5
    floor: 0.05
    cameras: 0.45
    pairs: 0.2
    scales: {1.0: 0.55, 0.8: 0.2, 0.6: 0.13, 1.6: 0.1}
    drawings: 0.02
    noise_maps: 0.1
trainer: {max_steps: 38400}
