model: {name: vexnet2-any, lr: 0.005, weight_decay: 0.01}
data:
  noise: correlated
  sigma: [2.8, 56]
  crop: [128, 128]
  steps_per_epoch: 2000
  batch_size: 8
  recipe:
    by_ratio: true
    white: 0.15
    softened: 0.6
    floor: 0.03
    scales: {1.0: 0.55, 0.8: 0.2, 0.6: 0.13, 1.6: 0.1}
    drawings: 0.02
    noise_maps: 0.1
trainer: {max_steps: 50300}
