model: {name: mttv-gamma, lr: 0.08}
data: {noise: gamma, sigma: 0.3333}
trainer: {max_steps: 600}
