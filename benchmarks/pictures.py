"""The README's picture, and VexNet's filters and exponent maps. The photograph is in the public domain."""

import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from PIL import Image
from torchvision.transforms.v2.functional import pil_to_tensor

from benchmarks.common import PICTURES, SIGMA, fitted, main
from torchvex import plotting
from torchvex.inference.evaluation import corrupt
from torchvex.ops.bank.reference import dense


def _noisy():
    photograph = Image.open(cbook.get_sample_data("grace_hopper.jpg")).convert("L")
    return corrupt([pil_to_tensor(photograph)[None, :, 20:380, 80:440] / 255], SIGMA)[0]


def _kernels(layer):
    """A grey layer's filters as small pictures."""
    return dense(layer.layout.flow(0).footprint(), layer.weights(torch.float32).analysis)[:, 0]


@torch.no_grad()
def readme():
    *_, state = fitted("dmttv").states(x := _noisy())
    plotting.draw({"noisy": x, "result: dmttv, 40 parameters": state.u}, state).savefig(
        PICTURES / "dmttv.png", dpi=85
    )


@torch.no_grad()
def vexnet():
    model, figure = fitted("vexnet"), Figure((11, 3.4), dpi=90, layout="constrained")
    for step, row in zip((0, 3, 7), figure.subplots(3, 12), strict=True):
        layer = model.layers[step]
        w = layer.weights(torch.float32)
        strongest = (w.analysis * w.synthesis).sum(1).argsort(descending=True)
        row[0].set_ylabel(f"step {step + 1}")
        for axes, kernel in zip(row, _kernels(layer)[strongest], strict=False):
            axes.imshow(kernel, cmap="RdBu_r", vmin=-kernel.abs().max(), vmax=kernel.abs().max())
            axes.set(xticks=[], yticks=[])
    figure.suptitle("The twelve strongest filters of three steps")
    figure.savefig(PICTURES / "filters.png")
    layer, maps = model.layers[2], list(model.states(_noisy()))[2].maps["p_per_filter"][0, 0]
    kernels, figure = (
        _kernels(layer),
        Figure((11, 3), dpi=85, layout="constrained"),
    )
    for axes, i in zip(
        panels := figure.subplots(1, 4), maps.std((1, 2)).argsort(descending=True), strict=False
    ):
        shown, inset = (
            axes.imshow(maps[i], vmin=0, vmax=2),
            axes.inset_axes((0, 0.76, 0.24, 0.24), xticks=[], yticks=[]),
        )
        inset.imshow(kernels[i], cmap="RdBu_r", vmin=-kernels[i].abs().max(), vmax=kernels[i].abs().max())
        axes.set(xticks=[], yticks=[])
    figure.colorbar(shown, ax=panels, label="exponent p(x)", shrink=0.85)
    figure.suptitle("Step 3: the exponent maps of four filters (inset)")
    figure.savefig(PICTURES / "exponents.png")


if __name__ == "__main__":
    main(readme, vexnet)
