model: {name: chambolle-lions, lr: 0.08}
data: {sigma: 25}
trainer: {max_steps: 400}
