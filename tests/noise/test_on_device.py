"""``model(x, "auto")``."""

import pytest
import torch
from helpers import close, fitted, noisy, relative, scene, short
from torch._subclasses import FakeTensorMode

import torchvex as vx
from torchvex.noise.measure import on_device

WHITE = vx.noise.White()
CLEAN = scene(128, 128)[None]


def found(x, kind=WHITE):
    return on_device.sigma(x, kind).flatten().tolist()


@pytest.mark.parametrize("shape", [(128, 128), (8, 48, 48)])
def test_each_image_and_channel_has_its_own_level(shape):
    sigma = torch.tensor([0.02, 0.05, 0.1, 0.3])
    clean = scene(*shape, channels=2).expand(2, 2, *shape)
    x = clean + sigma.view(2, 2, *[1] * len(shape)) * torch.randn_like(clean)
    assert found(x) == pytest.approx(sigma.tolist(), rel=0.07)


def test_padding_and_clipping_are_left_out():
    x = CLEAN + 0.05 * torch.randn_like(CLEAN)
    padded = torch.nn.functional.pad(x, (0, 200, 90, 0), value=0.3)
    overexposed = torch.cat([x, 1.55 + x - CLEAN], 2).clamp(max=1.5)  # a sixth of that half's noise is left
    assert found(padded) + found(overexposed) == pytest.approx([0.05, 0.05], rel=0.08)


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_it_works_in_any_units(factor):
    x = CLEAN + 0.05 * torch.randn_like(CLEAN)
    assert found(factor * x)[0] / factor == pytest.approx(found(x)[0], rel=1e-3)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (1, 2, 1, 7), (2, 1, 3, 2), (1, 1, 2, 1, 9), (0, 1, 8, 8)])
def test_tiny_and_constant_images(shape):
    model = fitted("dmttv")
    assert torch.equal(model(torch.ones(shape), "auto"), torch.ones(shape))
    assert model(torch.rand(shape), "auto").isfinite().all()


def blotches(x):
    return x + vx.calculus.gaussian(0.2 * torch.randn_like(x), 0.8)


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("vexnet2", lambda x: WHITE.draw(x, 5 / 255)),
        ("vexnet2-any", lambda x: WHITE.draw(x, 0.1)),
        ("vexnet2-any", blotches),
        ("vexnet2-camera", blotches),
        ("mttv-gamma", lambda x: vx.noise.Gamma().draw(x, 0.2)),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
@torch.no_grad()
def test_a_model_measures_its_own_kind_as_well_as_denoise_does(name, spoil):
    clean = scene(128, 128, channels=3 if "camera" in name else 1)[None]
    x, model = spoil(clean), fitted(name)
    by_denoise = vx.denoise(x, model=model, batch_axis=0, channel_axis=1)
    assert relative(model(x, "auto"), clean) < 1.05 * relative(by_denoise, clean)


def test_a_kind_that_grows_gives_a_map():
    class Root(vx.noise.Noise):
        def growth(self, brightness):
            return brightness.abs().sqrt()

    assert relative(on_device.sigma(Root().draw(CLEAN, 0.1), Root()), 0.1 * CLEAN.sqrt()) < 0.12


def test_refine_measures_before_its_network():
    refine, x = vx.Refine(fitted("tv")), WHITE.draw(CLEAN, 0.05)
    refine.gate.raw.data.fill_(1.0)
    assert torch.equal(refine(x, "auto"), refine(x, on_device.sigma(x, WHITE)))


@pytest.mark.parametrize("name", ["tv", "vexnet2-any", "mttv-gamma"])
def test_no_value_is_read_on_the_host(name):
    """A fake tensor has none to read."""
    model = short(name)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert model(torch.empty(2, 1, 20, 23), "auto").shape == (2, 1, 20, 23)


def test_gradients_pass_the_estimate_by():
    model, x = fitted("dmttv"), noisy("dmttv").requires_grad_()
    gradients = (
        torch.autograd.grad(model(x, one).square().sum(), x) for one in ("auto", on_device.sigma(x, WHITE))
    )
    torch.testing.assert_close(*gradients)


@pytest.mark.slow
def test_it_compiles_and_exports():
    model, x = short("vexnet2", steps=1), noisy("vexnet2", 64, 64)
    close(torch.compile(model, fullgraph=True, backend="aot_eager")(x, "auto"), model(x, "auto"))
    free = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    graph = torch.export.export(model, (x, "auto"), dynamic_shapes=(free, None)).module()
    x = noisy("vexnet2", 128, 150, batch=3)
    close(graph(x, "auto"), model(x, "auto"), 0.01)  # on blocks that overlap less


def test_other_words_are_refused():
    with pytest.raises(ValueError, match="or 'auto'"):
        fitted("tv")(CLEAN, "estimate")
    with pytest.raises(ValueError, match="so give sigma"):
        vx.restore(CLEAN, vx.Blur.gaussian(1.0), "auto")
