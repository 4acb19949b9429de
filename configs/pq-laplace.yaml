model: {name: pq-laplace, lr: 0.08, options: {steps: 12, eps: 0.04}}
data: {sigma: 25}
trainer: {max_steps: 600}
