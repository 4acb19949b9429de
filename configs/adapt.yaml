# Adapts fitted weights to a lab's own images. With no `weights`, they are those that `denoise` would choose.
# With no limit on the trainer, it stops after 1000 steps or four minutes.
data: {crop: null, batch_size: null, channels: null, steps_per_epoch: 150} # null suits the model
