# Add to a model's config, and start on every node with MASTER_ADDR, MASTER_PORT and NODE_RANK set.
trainer: {accelerator: gpu, devices: -1, num_nodes: 2, strategy: ddp}
