"""``torchvex demo``."""

from argparse import Namespace
from copy import deepcopy
from pathlib import Path

import torch
from matplotlib import cbook

from torchvex import io, plotting
from torchvex.core.state import SIGMA_REF
from torchvex.data.scene_recipe import SceneRecipe
from torchvex.evaluation.added_noise import corrupt
from torchvex.metrics import psnr
from torchvex.models.storage import create_model, save
from torchvex.report import parameter_table
from torchvex.training.datamodule import Images
from torchvex.training.fit import quick_fit
from torchvex.training.module import Denoiser

_NEXT = """
Next, with the environment activated (source .venv/bin/activate), try:
  torchvex denoise YOUR_IMAGE.tif -o clean.tif --report    denoise a file, and plot what was removed
  torchvex fit --data.noisy YOUR_FOLDER/ --out mine/       fine-tune the default model on your images
The manual starts at docs/index.md."""


def run(arguments: Namespace) -> None:
    # A US Navy photograph of Grace Hopper, in the public domain.
    path = Path(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    photograph = io.unit_range(io.read(path)).mean(1, True)
    noisy = corrupt([photograph], SIGMA_REF)[0]
    model = create_model("dmttv")
    module = Denoiser(network=model, lr=0.08)
    before = deepcopy(model)
    print(f"Training D-MTTV on {arguments.data or 'generated scenes'}.")
    quick_fit(
        module,
        Images(arguments.data, generated=40, recipe=SceneRecipe(drawings=0.1), crop=(64, 64)),
        arguments.steps,
    )
    with torch.no_grad():
        *_, state = model.cpu().states(noisy, SIGMA_REF)
        images = {"noisy": noisy, "before training": before(noisy, SIGMA_REF), "after training": state.u}
    titles = {
        f"{name}: {float(psnr(x if x is noisy else x.clamp(0, 1), photograph)):.2f} dB": x
        for name, x in images.items()
    }
    print(parameter_table(model), *titles, sep="\n")
    plotting.write(plotting.draw(titles, state), arguments.out / "demo.png")
    save(model, arguments.out / "dmttv.safetensors")
    print(f"Wrote {arguments.out / 'demo.png'} and {arguments.out / 'dmttv.safetensors'}")
    print(_NEXT)
