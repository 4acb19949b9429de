"""CAREamics' Noise2Void at its defaults, as a peer."""

import tempfile

import numpy as np


def denoised(frames, minutes):
    """Fitted on these frames ``(1, H, W)`` for that long."""
    from careamics import CAREamist
    from careamics.config import create_n2v_config

    config = create_n2v_config(
        experiment_name="peer",
        data_type="array",
        axes="SYX",
        patch_size=[64, 64],
        batch_size=8,
        num_epochs=10**6,
    )
    config.training_config.trainer_params["max_time"] = {"minutes": minutes}
    stack = np.concatenate(frames)
    with tempfile.TemporaryDirectory() as folder:
        peer = CAREamist(config, work_dir=folder, enable_progress_bar=False)
        peer.train(train_data=stack)
        results, _ = peer.predict(pred_data=stack)
    return np.concatenate(results).reshape(len(frames), *frames[0].shape)
