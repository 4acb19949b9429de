# With a learned k or a smaller eps, the fitted flow amplifies rounding errors.
model:
  name: atvdc
  lr: 0.1
  options: {eps: 0.02, frozen: [k]}
data: {sigma: 25, crop: [64, 64], batch_size: 6, steps_per_epoch: 400}
trainer: {max_steps: 400}
