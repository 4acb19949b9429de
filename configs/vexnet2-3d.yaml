# The movies are made from the photographs in --data.root, and the cuts from the volumes in --data.scans.
model: {name: vexnet2-3d, lr: 0.005, weight_decay: 0.01}
data:
  noise: correlated
  sigma: [2.8, 56]
  generated: 3200
  crop: [24, 64, 64]
  steps_per_epoch: 2000
  batch_size: 2
  recipe:
    by_ratio: true
    white: 0.6
    floor: 0.03
    scenery: instruments
    noise_maps: 0.1
trainer: {max_steps: 42700}
