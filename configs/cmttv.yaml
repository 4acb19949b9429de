model: {name: cmttv, lr: 0.08}
data: {sigma: 25, channels: 3, batch_size: 4}
trainer: {max_steps: 600}
