model: {name: hybrid, lr: 0.08, options: {dynamic: true, steps: 12, threshold: 20, k: 0.1}}
data: {sigma: 25}
trainer: {max_steps: 600}
