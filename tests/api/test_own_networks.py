"""`denoise` with a module that is wrapped, or not ours."""

from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from helpers import fitted, plan_of, rmse, scene
from scipy import ndimage
from torch import nn

import torchvex as vx
from torchvex.models.module_spec import spec_of
from torchvex.pipeline import overlap
from torchvex.training import Denoiser

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CLEAN = scene(48, 48)[0].numpy()
BLOTCHY = CLEAN + ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 0.2, CLEAN.shape), 0.8)


class Lit(lightning.LightningModule):
    def __init__(self, network):
        super().__init__()
        self.network = network
        self.loss = nn.MSELoss()

    def forward(self, x, sigma):
        return self.network(x, sigma)


class Plain(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, x, sigma):
        return self.network(x, sigma)


def compiled(model):
    return torch.compile(model, backend="eager")


WRAPPERS = {
    "compiled": compiled,
    "parallel": nn.DataParallel,
    "averaged": torch.optim.swa_utils.AveragedModel,
    "Denoiser": lambda model: Denoiser(network=model),
    "Lightning": Lit,
    "nested": lambda model: nn.DataParallel(Lit(compiled(model))),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", ["vexnet2-camera", "vexnet2-3d", "mttv-gamma"])
def test_a_spec_is_found_through_a_wrapper(wrapper, name):
    model = fitted(name)
    assert spec_of(WRAPPERS[wrapper](model)) == model.spec != vx.ModelSpec()


@pytest.mark.parametrize(
    "wrap", [pytest.param(compiled, marks=pytest.mark.slow), WRAPPERS["Denoiser"], Lit, Plain]
)
def test_a_wrapped_model_gives_the_same_result(wrap):
    model = fitted("vexnet2-any")
    assert rmse(vx.denoise(BLOTCHY, model=wrap(model)), vx.denoise(BLOTCHY, model=model)) < 1e-6


def test_a_model_under_ddp(tmp_path):
    model = fitted("vexnet2-any")
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/group", world_size=1, rank=0)
    try:
        found = vx.denoise(BLOTCHY, model=nn.parallel.DistributedDataParallel(model))
    finally:
        torch.distributed.destroy_process_group()
    assert np.array_equal(found, vx.denoise(BLOTCHY, model=model))


def test_a_plain_wrapper_passes_on_only_the_noise():
    assert spec_of(Plain(fitted("vexnet2-camera"))) == vx.ModelSpec(noise="camera")
    assert spec_of(nn.Sequential(nn.Conv2d(1, 1, 1), fitted("vexnet2-any"))) == vx.ModelSpec()


def test_a_volume_of_one_plane_is_an_image_to_a_network_for_images():
    network = nn.Conv2d(1, 1, 3, padding=1)
    network.spec = vx.ModelSpec(dimensions=(2,))
    assert np.array_equal(vx.denoise(BLOTCHY[None], model=network)[0], vx.denoise(BLOTCHY, model=network))


def test_a_network_declares_its_spec():
    network = nn.Conv2d(1, 1, 1, bias=False)
    network.weight.data.fill_(2)
    network.spec = vx.ModelSpec(dimensions=(2,), tiles=False)
    volume = np.random.default_rng(0).random((6, 7, 8))
    assert rmse(vx.denoise(volume, model=network), 2 * volume) < 1e-6  # plane by plane
    with pytest.raises(ValueError, match="whole image"):
        vx.denoise(CLEAN, model=network, tile=16)
    network.spec = "something else"
    assert spec_of(network) == vx.ModelSpec()


@pytest.mark.parametrize(
    "options", [{"dimensions": 2}, {"dimensions": (4,)}, {"color": True}, {"stride": 0}, {"noise": "pink"}]
)
def test_an_impossible_spec_is_refused(options):
    with pytest.raises(ValueError, match=r"must|needs"):
        vx.ModelSpec(**options)


@pytest.mark.parametrize("convert", [lambda network: network, torch.jit.script, torch.fx.symbolic_trace])
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_network_of_one_argument_gets_the_image_as_it_is(convert):
    photons = np.random.default_rng(0).poisson(200 * CLEAN + 2) / 100  # in float64, and noise that grows
    network = convert(nn.Sequential(nn.Tanh()))
    assert rmse(vx.denoise(photons, model=network, spacing=(2, 1)), np.tanh(photons)) < 1e-6
    with pytest.raises(ValueError, match="takes no sigma"):
        vx.denoise(photons, model=network, strength=2)


def test_a_network_runs_in_evaluation_mode_and_is_left_as_it_was():
    network = nn.Sequential(nn.BatchNorm2d(1, eps=1e-12), nn.Dropout(0.5))
    assert rmse(vx.denoise(BLOTCHY, model=network), BLOTCHY) < 1e-6
    assert network.training
    assert network[0].num_batches_tracked == 0


def test_a_network_that_changes_the_shape_is_named():
    with pytest.raises(
        ValueError, match=r"Conv2d turned images of shape \(1, 1, 48, 48\) into \(1, 1, 46, 46\)"
    ):
        vx.denoise(BLOTCHY, model=nn.Conv2d(1, 1, 3))


@pytest.mark.parametrize(
    ("image", "message"),
    [
        ("noisy.tif", "not a path"),
        (Path("noisy.tif"), "not a path"),
        ([np.ones((8, 8)), np.ones((9, 8))], "once for each image"),
        (["a.tif", "b.tif"], "once for each image"),
    ],
)
def test_what_is_no_array_gets_the_remedy(image, message):
    with pytest.raises(TypeError, match=message):
        vx.denoise(image)


def test_a_list_of_arrays_is_their_stack():
    images = [BLOTCHY, BLOTCHY[::-1]]
    assert np.array_equal(
        vx.denoise(images, 0.1, batch_axis=0), vx.denoise(np.stack(images), 0.1, batch_axis=0)
    )


@pytest.mark.parametrize(
    ("network", "wanted"), [(nn.AvgPool2d((41, 9), 1, (20, 4)), [30, 6]), (nn.AvgPool3d(11, 1, 5), [6, 6, 6])]
)
def test_the_overlap_is_wider_than_the_reach_on_the_probe(network, wanted):
    """By half in 2-D and a fifth in 3-D, since real images carry a cut further."""
    plan = plan_of(np.ones((1, *[16] * len(wanted)), "f4"), 0.1, model=network)
    assert overlap.measure(plan) == wanted


@pytest.mark.parametrize("is_told", [False, True])
def test_channels_of_unequal_noise_get_no_colour_model(random, is_told):
    """That takes one σ for all three, which would blur the quiet ones."""
    clean, sigma = scene(64, 64, channels=3).numpy(), np.reshape([0.01, 0.01, 0.3], (3, 1, 1))
    result = vx.denoise(random.normal(clean, sigma), sigma if is_told else None, channel_axis=0)
    assert rmse(result[:2], clean[:2]) < 0.01
    assert rmse(result[2], clean[2]) < 0.12
    assert plan_of(clean, np.reshape([0.1, 0.1, 0.14], (3, 1, 1))).model.name == "vexnet2-color"
    assert plan_of(clean, np.reshape([0.1, 0.1, 0.16], (3, 1, 1))).model.name == "vexnet2"
