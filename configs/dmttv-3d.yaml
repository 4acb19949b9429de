model: {name: dmttv-3d, lr: 0.08}
data: {generated: 30, sigma: 25, crop: [32, 32, 32], batch_size: 2}
trainer: {max_steps: 400}
