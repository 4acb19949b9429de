"""Which form of a non-local step gains most, and what the same fit gives `vexnet2` alone."""

from dataclasses import replace
from datetime import timedelta

import torch
import torch.nn.functional as F
from torch import nn

import torchvex as vx
from benchmarks.common import DATA, SIGMA, fitted, images, main, psnr
from benchmarks.tables import publish
from torchvex.data.scene_recipe import SceneRecipe
from torchvex.ops.patches import SEARCH
from torchvex.ops.patches.groups import Groups
from torchvex.parts import Bounded, NonLocal, Positive, Step
from torchvex.training import Denoiser, Images
from train.experiments import BSDS, briefly, fit

SECONDS = 60
CONTROL_STEPS = 4200  # take about as long as both stages of vexnet3


def _pixels(keys):
    batch, _, height, width = keys.shape
    return torch.arange(batch * height * width).view(batch, height, width)


def whole_window(keys, radius=14):
    """For each offset, the pixels that have a partner there, and those partners."""
    padded = F.pad(_pixels(keys), [radius] * 4, value=-1)
    height, width = keys.shape[2:]
    side = 2 * radius + 1
    for place in range(side * side // 2):  # the other half are the same pairs
        top, left = divmod(place, side)
        partners = padded[:, top : top + height, left : left + width]
        yield _pixels(keys)[partners >= 0], partners[partners >= 0]


def best_few(keys, count=32, radius=47):
    groups = Groups(size=7, members=count, radius=radius, stride=1)
    (places,) = SEARCH(groups, keys.detach())
    for place in places.long().unbind(-1)[1:]:
        offsets = (place // groups.side() - radius) * keys.shape[-1] + place % groups.side() - radius
        yield _pixels(keys).flatten(), (_pixels(keys) + offsets).flatten()


class PixelFlux(Step):
    """The plain non-local p-Laplacian: pairs of pixels exchange flux, at a weight that their patches give."""

    def __init__(self, pairs):
        super().__init__()
        self.pairs = pairs
        self.keys = nn.Parameter(NonLocal().keys.data.view(-1, 1, 7, 7))
        self.width = Positive(3.0)
        self.tau = Positive(0.2)
        self.share = Positive(0.3)
        self.p = Bounded(1.5, 1, 2)

    def forward(self, state):
        sigma = SIGMA / state.gain
        keys = F.conv2d(F.pad(state.u, [3] * 4, mode="reflect"), self.keys) / sigma
        by_pixel = keys.permute(0, 2, 3, 1).flatten(0, 2)
        values = (state.u.lerp(state.f, self.share()) / sigma).flatten()
        links = []
        degree = torch.ones_like(values)
        for one, other in self.pairs(keys):
            apart = by_pixel.index_select(0, one) - by_pixel.index_select(0, other)
            weight = (-apart.square().sum(1) / self.width()).exp()
            degree = degree.index_add(0, one, weight).index_add(0, other, weight)
            links.append((one, other, weight))
        change = torch.zeros_like(values)
        for one, other, weight in links:
            z = values[other] - values[one]
            flux = weight * (degree[one] * degree[other]).rsqrt() * (1 + z * z) ** (self.p() / 2 - 1) * z
            change = change.index_add(0, one, flux).index_add(0, other, -flux)
        return replace(state, u=state.u + self.tau() * sigma * change.view_as(state.u))


def _behind(*steps):
    return vx.Unrolled([*fitted("vexnet2").requires_grad_(False).layers, *steps])


def _gains(model):
    validation = [x[:, 32:288, 32:288] for x in images("validation")[::2]]
    sets = images("urban"), validation
    return [f"{psnr(model.eval(), one) - psnr(fitted('vexnet2'), one):+.2f}" for one in sets]


def forms():
    torch.manual_seed(0)
    wide, narrow = (
        Images(
            DATA / "BSDS500",
            sigma=[10, 55],
            crop=(side, side),
            recipe=SceneRecipe(repetition=0.3),
            batch_size=batch,
        )
        for side, batch in ((128, 3), (64, 2))
    )
    cases = {
        "none: `vexnet2` learns on": (fitted("vexnet2"), 0.0003, wide),
        "flux between pixels, all offsets up to 14": (_behind(PixelFlux(whole_window)), 0.05, narrow),
        "flux between pixels, the best 32 up to 47": (_behind(PixelFlux(best_few)), 0.05, narrow),
        "groups of patches, one step at the end": (_behind(NonLocal()), 0.01, wide),
        "the same, two steps": (_behind(NonLocal(size=9, stride=6), NonLocal(size=5)), 0.01, wide),
        "those two among the layers": (vx.create_model("vexnet3", frozen=["early", "late"]), 0.01, wide),
    }
    rows = []
    for name, (model, rate, data) in cases.items():
        data.setup("fit")
        model(torch.rand(1, 1, 16, 16)).sum().backward()  # compiles, before the clock starts
        steps = briefly(Denoiser(network=model, lr=rate), data, max_time=timedelta(seconds=SECONDS))
        rows.append([name, steps, *_gains(model)])
    publish("non-local-forms", ["non-local step", "batches", "urban crops", "validation crops"], rows)


def control():
    words = "--model.weights=vexnet2", "--model.options=null", f"--trainer.max_steps={CONTROL_STEPS}"
    models = {
        "`vexnet2`, fitted on": vx.load(fit("vexnet3-again", *BSDS, *words)),
        "`vexnet3`": fitted("vexnet3"),
    }
    rows = [[name, *_gains(model)] for name, model in models.items()]
    publish("non-local-control", ["after equal time", "urban crops", "validation crops"], rows)


if __name__ == "__main__":
    main(forms, control)
