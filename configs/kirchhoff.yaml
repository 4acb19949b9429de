model: {name: kirchhoff, lr: 0.08, options: {outer: 3, inner: 1, gamma: 0.1, eps: 0.0003}}
data: {sigma: 25, batch_size: 4}
trainer: {max_steps: 400}
