"""What only a real GPU can show: CUDA graphs, and the public interface on the device."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import (
    FORMATS,
    NAMES,
    close,
    fitted,
    image,
    kernels_run,
    lift,
    noisy,
    relative,
    scene,
    short,
    vexnet,
)
from torch import nn

import torchvex as vx

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU"),
    pytest.mark.filterwarnings("error:the Triton kernel"),  # a failed trial would hide behind the reference
]
EXPECTED = np.load(FORMATS / "vexnet2-expected.npz")


@pytest.mark.parametrize("name", [key[:-2] for key in EXPECTED if key.endswith(" x")])
@torch.no_grad()
def test_the_second_generation_gives_what_its_trainer_did(name):
    x, wanted = (torch.from_numpy(EXPECTED[f"{name} {side}"]) for side in "xy")
    with kernels_run() as ran:
        found = fitted(name).cuda()(x.cuda(), 0.1).cpu()
    assert ran == {"filter_bank.gpu"}
    assert relative(found - x, wanted - x) < 5e-3  # half precision


@pytest.mark.parametrize(
    "name", ["vexnet-small", "vexnet2", "vexnet2-color", "vexnet2-3d", "dmttv", "kirchhoff"]
)
def test_the_same_bits_on_every_run(name):
    model, x = fitted(name).cuda(), noisy(name, 200, 301).cuda().requires_grad_()

    def everything():
        y = model(x, 0.1)
        return [y, *torch.autograd.grad(y.square().sum(), x)]

    first = everything()
    assert all(all(map(torch.equal, first, everything())) for _ in range(3))


@pytest.mark.parametrize("name", NAMES)
def test_cuda_graphs_agree_with_the_cpu(name):
    model, x = short(name).requires_grad_(False), lift(name, image(2, 3, 37, 41))
    wanted, on_gpu, graph = model(x, 0.1), x.cuda(), torch.cuda.CUDAGraph()
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        model.cuda()(on_gpu, 0.1)
        with torch.cuda.graph(graph):
            y = model(on_gpu, 0.1)
    graph.replay()
    assert relative(y.cpu() - x, wanted - x) < 5e-3  # half precision, or TF32


def test_a_training_step_as_a_cuda_graph_follows_the_weights():
    model, x, graph = vexnet().cuda(), image(2, 1, 37, 41).cuda(), torch.cuda.CUDAGraph()

    def gradients():
        return torch.autograd.grad(model(x, 0.1).square().sum(), list(model.parameters()))

    gradients()
    with torch.cuda.graph(graph):
        found = gradients()
    model.layers[0].log_tau.data += 0.5
    graph.replay()
    assert all(map(torch.equal, found, gradients()))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16, torch.float64])
def test_denoise_on_the_device(dtype):
    x = torch.poisson(30 + 100 * scene(256, 256)[0] ** 2).to(dtype)
    found = vx.denoise(x.cuda())
    assert (found.device.type, found.dtype) == ("cuda", dtype)
    close(found.cpu().double(), vx.denoise(x).double(), 1.01)


@pytest.mark.parametrize("name", ["dmttv", "vexnet-small"])
def test_a_fits_step_replays_as_a_cuda_graph(name):
    pytest.importorskip("lightning")
    from torchvex.training import Denoiser
    from torchvex.training.optimizer import Soap

    clean = scene(48, 48)[None].cuda()
    batch = {
        "clean": clean,
        "noisy": clean + 0.1 * torch.randn_like(clean),
        "sigma": clean.new_full([1] * 4, 0.1),
    }
    fit, graph = Denoiser(name).cuda(), torch.cuda.CUDAGraph()
    fit.log = lambda *_, **__: None
    optimizer = Soap(fit.parameters(), torch.tensor(fit.lr, device="cuda"))

    def step():
        optimizer.zero_grad()
        loss = fit.training_step(batch, 0)
        loss.backward()
        optimizer.step()
        return loss.detach()

    with torch.cuda.stream(torch.cuda.Stream()):
        first = step()
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        last = step()
    for _ in range(40):
        graph.replay()
        optimizer.refresh()
    assert last < first


def correlated(clean):
    grain = F.avg_pool2d(torch.randn_like(clean), 3, 1, 1)
    return clean + 0.3 * clean.sqrt() * grain


def magnitude(clean):
    body = F.pad(0.3 + clean[..., 32:-32, 32:-32], [32] * 4)
    return torch.hypot(body + 0.05 * torch.randn_like(body), 0.05 * torch.randn_like(body))


def white(clean):
    return clean + 0.1 * torch.randn_like(clean)


REQUESTS = {
    "correlated": lambda: (correlated(scene(200, 230))[0], {}),
    "speckle": lambda: ((0.2 + scene(200, 230)[0]) * torch.randn(2, 200, 230).norm(dim=0), {}),
    "rician": lambda: (magnitude(scene(200, 230)[0]), {"noise": "rician"}),
    "colour": lambda: (white(scene(200, 230, channels=3)), {"channel_axis": 0}),
    "camera": lambda: (correlated(scene(200, 230, channels=3)), {"channel_axis": 0, "noise": "camera"}),
    "volume": lambda: (white(scene(24, 64, 70)[0]), {"spacing": (2, 1, 1)}),
    "movie": lambda: (white(scene(64, 70).expand(12, -1, -1)), {"time_axis": 0}),
    "tiles": lambda: (white(scene(200, 230)[0]), {"tile": 96}),
    "mask": lambda: (white(scene(200, 230)[0]), {"mask": F.pad(torch.ones(150, 180), [25] * 4)}),
    "holes": lambda: (white(scene(200, 230)[0]).where(torch.rand(200, 230) > 0.002, torch.nan), {}),
}


@pytest.mark.parametrize("case", REQUESTS)
def test_denoise_agrees_with_the_cpu(case):
    pytest.importorskip("scipy")
    x, options = REQUESTS[case]()
    wanted = vx.denoise(x, **options)
    from_array = torch.from_numpy(vx.denoise(x.numpy(), **options))
    options = {key: value.cuda() if key == "mask" else value for key, value in options.items()}
    for found in (vx.denoise(x.cuda(), **options).cpu(), from_array):
        assert torch.equal(found.isnan(), x.isnan())
        assert relative((found - x).nan_to_num(), (wanted - x).nan_to_num()) < 1e-2


def test_denoise_in_little_memory():
    x = white(scene(256, 256)[0].repeat(12, 12)).cuda()
    wanted = vx.denoise(x, 0.1)
    torch.cuda.empty_cache()
    allowed = torch.cuda.memory_reserved() + 10 * x.nbytes  # the model takes twice that for the whole image
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    failures = torch.cuda.memory_stats()["num_ooms"]
    try:
        found = vx.denoise(x, 0.1)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert torch.cuda.memory_stats()["num_ooms"] > failures
    assert relative(found - x, wanted - x) < 1e-2


@pytest.mark.parametrize("task", ["blur", "holes", "halving"])
def test_restore_agrees_with_the_cpu(task):
    operator = {
        "blur": vx.Blur.gaussian(1.2),
        "holes": vx.Mask(torch.rand(48, 48) < 0.5),
        "halving": vx.Downsample(2),
    }[task]
    y = operator(noisy("vexnet2", 48, 48))
    wanted = vx.restore(y, operator, 0.05, rounds=4)
    close(vx.restore(y.cuda(), operator, 0.05, rounds=4).cpu(), wanted, 1e-2)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_block_under_autocast(dtype, compiled):
    block = vx.DiffusionBlock(4, steps=1)
    block.gate.raw.data.fill_(1.0)
    network, x = nn.Sequential(nn.Conv2d(1, 4, 3), block, nn.Conv2d(4, 1, 1)), torch.rand(2, 1, 30, 34)
    wanted = network(x)
    (wanted_grad,) = torch.autograd.grad(wanted.square().sum(), block.strength.raw)
    network = torch.compile(network.cuda(), fullgraph=True) if compiled else network.cuda()
    with torch.autocast("cuda", dtype):
        found = network(x.cuda()).float()
    close(found.cpu(), wanted, 0.02)
    assert relative(torch.autograd.grad(found.square().sum(), block.strength.raw)[0].cpu(), wanted_grad) < 0.2


FITS = {
    "mixed precision": ("dmttv", {}),
    "gaussian": ("vexnet2", {"sigma": [5, 60], "drawings": 0.1, "noise_maps": 0.1, "softened": 0.5}),
    "poisson": ("vexnet2", {"noise": "poisson"}),
    "correlated": ("vexnet2-any", {"noise": "correlated", "white": 0.2, "by_ratio": True}),
    "speckle": ("vexnet2-any", {"noise": "speckle"}),
    "rician": ("vexnet2-any", {"noise": "rician"}),
    "camera": ("vexnet2-camera", {"noise": "camera", "channels": 3}),
    "volumes": ("vexnet2-3d", {"noise": "correlated", "crop": (8, 32, 32)}),
}


@pytest.mark.parametrize("case", FITS)
def test_lightning_fits(case):
    lightning = pytest.importorskip("lightning")
    pytest.importorskip("kornia")
    from torchvex.training import Denoiser, Images

    name, settings = FITS[case]
    module, data = Denoiser(name), Images(**{"generated": 4, "crop": (48, 48), "batch_size": 4} | settings)
    trainer = lightning.Trainer(
        accelerator="cuda",
        devices=1,
        max_steps=40,
        precision="16-mixed" if case == "mixed precision" else 32,
        gradient_clip_val=1.0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    (before,) = trainer.validate(module, data, verbose=False)
    trainer.fit(module, data)
    (after,) = trainer.validate(module, data, verbose=False)
    assert after["val_loss"] < before["val_loss"]


def test_the_doctor_finds_no_fault(capsys):
    from torchvex.cli import main

    assert main(["doctor"]) == 0, capsys.readouterr().out


@pytest.mark.parametrize("config", ["dmttv", "vexnet2"])
def test_a_fit_is_captured(cli, monkeypatch, config):
    pytest.importorskip("lightning")
    captures, real = [], torch.cuda.make_graphed_callables
    monkeypatch.setattr(
        torch.cuda, "make_graphed_callables", lambda *a, **k: captures.append(1) or real(*a, **k)
    )
    status, _, error = cli("fit", "--config", config, "--data.generated", 4, "--trainer.max_steps", 20)
    assert (status, bool(captures), "CUDA graph" in error) == (0, True, False), error


@pytest.mark.filterwarnings("error:copying while computing")
def test_tiles_on_two_streams_under_another_default_device_and_a_mask_there():
    x = np.ma.masked_less(noisy("dmttv", 300, 300)[0, 0].numpy(), -0.2)
    mask = torch.rand(x.shape) > 0.01
    wanted = vx.denoise(x, 0.1, "dmttv", mask=mask, device="cpu")
    with torch.device("cuda"):
        found = vx.denoise(x, 0.1, "dmttv", mask=mask.cuda(), tile=96)
    np.testing.assert_allclose(found, wanted, atol=5e-3)
