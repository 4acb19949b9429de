model: {name: nonstandard, lr: 0.08, options: {dynamic: true, steps: 12, tau: 0.2, fidelity: 0.02, threshold: 100}}
data: {sigma: 25}
trainer: {max_steps: 600}
