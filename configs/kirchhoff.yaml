# eps is that of the paper's Figure 4. With its usual 1e-5, a long fit ends where some solves no longer converge.
model:
  name: kirchhoff
  lr: 0.1
  options: {outer: 5, inner: 1, eps: 0.05, gamma: 0.1, contrast: 0.015, fidelity: 0.5, rate: 1.5, mu: 0.02, scale: 4.0}
data: {sigma: 25, crop: [64, 64], batch_size: 6, steps_per_epoch: 400}
trainer: {max_steps: 400}
