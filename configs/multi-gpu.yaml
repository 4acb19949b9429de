# Add to a model's config: torchvex fit --config vexnet2 --config multi-gpu
trainer: {accelerator: gpu, devices: -1, strategy: ddp}
