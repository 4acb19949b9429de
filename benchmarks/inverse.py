"""`restore` and `minimize`, beside the usual methods. The fits take about ten minutes."""

import time
from functools import partial

import deepinv
import lightning
import numpy as np
import torch
import torch.nn.functional as F
from skimage.restoration import inpaint_biharmonic

import torchvex as vx
from benchmarks import phantoms
from benchmarks.common import DATA, fitted, images, main, race
from benchmarks.tables import publish
from torchvex.training import Denoiser

BLUR = vx.Blur.gaussian(1.5)


def _mean_psnr(results, clean):
    return float(np.mean([vx.metrics.psnr(u.clamp(0, 1), x) for u, x in zip(results, clean, strict=True)]))


def _row(task, peer_name, peer, operators, measured, sigma, clean):
    results = [map(peer, measured, operators)]
    for model in ("dmttv", None):
        results.append([vx.restore(y, one, sigma, model) for y, one in zip(measured, operators, strict=True)])
    return [task, peer_name, *(_mean_psnr(found, clean) for found in results)]


def _biharmonic(y, mask):
    return torch.from_numpy(inpaint_biharmonic(y[0, 0].numpy(), ~mask.known.numpy()))[None, None]


def _bicubic(y, operator):
    return F.interpolate(y, scale_factor=2, mode="bicubic")


@torch.no_grad()
def restoration():
    torch.manual_seed(0)
    clean = [x[None] for x in images("Set12")]
    masks = [vx.Mask(torch.rand(x.shape[2:]) < 0.5) for x in clean]
    holed = [mask(x) for mask, x in zip(masks, clean, strict=True)]
    halving = vx.Downsample(2)
    small = [x for x in clean if x.shape[2] == 256]
    kernel = vx.Blur.gaussian(1.5).kernel[None, None]
    physics = deepinv.physics.BlurFFT((1, 256, 256), kernel, noise_model=deepinv.physics.GaussianNoise(0.03))
    blurred = physics(torch.cat(small)).split(1)
    dpir = deepinv.optim.DPIR(0.03, denoiser=fitted("vexnet2"))
    rows = [
        _row("half of the pixels missing", "biharmonic", _biharmonic, masks, holed, 0, clean),
        _row("2× super-resolution", "bicubic", _bicubic, [halving] * 12, list(map(halving, clean)), 0, clean),
        _row(
            "blur of 1.5, σ = 0.03; the seven 256² images",
            "DPIR, `vexnet2`",
            dpir,
            [physics] * 7,
            blurred,
            0.03,
            small,
        ),
    ]
    publish("restore", ["Set12", "peer", "its PSNR", "`restore`, `dmttv`", "`restore`"], rows)


def _crops(name, halved=False, corners=(90,)):
    """Of 64 pixels a side. A halved one shows four times the area."""
    side = phantoms.SIDE * (1 + halved)
    crops = torch.stack([x[:, at : at + side, at : at + side] for x in images(name) for at in corners])
    return F.avg_pool2d(crops, 1 + halved)


def _measured(operator, clean, sigma):
    y = operator(clean)
    return y + sigma * torch.randn_like(y)


def _score(u, clean):
    return vx.metrics.psnr(u, clean).mean().item()


@torch.no_grad()
def priors():
    """On validation images, which chose the default."""
    torch.manual_seed(0)
    clean = _crops("validation", halved=True)[:12]
    tasks = {
        "blur": (BLUR, 0.02),
        "half of the pixels": (vx.Mask(torch.rand(clean.shape) < 0.5), 0.0),
        "half the resolution": (vx.Downsample(2), 0.005),
        "CT, 20 angles": (phantoms.tomography(20), 0.005),
    }
    measured = [(_measured(operator, clean, sigma), operator, sigma) for operator, sigma in tasks.values()]
    rows = []
    for name in ("dmttv", "vexnet-small", "vexnet2", "vexnet2-any", "vexnet2-large"):
        start = time.perf_counter()
        scores = [_score(vx.restore(*task, name), clean) for task in measured]
        rows.append([f"`{name}`", *scores, f"{time.perf_counter() - start:.0f}"])
    publish("priors", ["prior", *tasks, "seconds"], rows)


def _lbfgs(energy, start):
    u = start.clone().requires_grad_()
    optimizer = torch.optim.LBFGS([u], max_iter=5000, history_size=10, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (value := energy(u)).backward()
        return value

    optimizer.step(closure)
    return u.detach()


def solver():
    """Both are given the same p(x). L-BFGS runs until it stops by itself."""
    torch.manual_seed(0)
    clean, rows = images("Set12")[0][None, :, 64:192, 64:192], []
    for task, operator, sigma, weight in (("denoising", None, 0.1, 3.0), ("deblurring", BLUR, 0.02, 1.0)):
        forward = operator or (lambda u: u)
        y = _measured(forward, clean, sigma)
        model = vx.MTTV(steps=1, k=0.008, alpha=70.0, scale_max=2.0).requires_grad_(False)
        p = next(model.states(clean, sigma)).p

        def energy(u, forward=forward, y=y, sigma=sigma, weight=weight, model=model, p=p):
            misfit = ((forward(u) - y) * (25 / 255 / sigma)).square().sum() / 2
            return misfit + weight * u.numel() * model.energy(u, sigma, exponent=p).sum()

        ours = partial(model.minimize, y, sigma, operator, weight=weight, exponent=p)
        solvers = partial(_lbfgs, energy, y), ours, partial(ours, tolerance=0.01)
        least, *reached = (energy(solve().double()).item() for solve in solvers)
        their_seconds, *seconds = race(*solvers, rounds=2)
        for setting, value, own in zip(("", ", `tolerance=0.01`"), reached, seconds, strict=True):
            rows.append([task + setting, f"{value / least - 1:+.4%}", f"{own / their_seconds:.2f}"])
    publish("solver", ["MTTV, 128²", "energy, against that of L-BFGS", "time, over that of L-BFGS"], rows)


def _fitted_through(operator, clean, sigma):
    model = vx.MTTV(steps=1, k=0.01, alpha=30.0, scale_max=2.0, contrast=0.05, fidelity=10.0)
    pairs = torch.utils.data.TensorDataset(
        _measured(operator, clean, sigma), clean, torch.full((len(clean),), sigma)
    )
    layer = vx.Minimizer(model, operator, renewals=1, tolerance=1e-4)
    trainer = lightning.Trainer(max_steps=150, logger=False, barebones=True)
    trainer.fit(Denoiser(layer, lr=0.15), torch.utils.data.DataLoader(pairs, 4, shuffle=True))
    return layer


def energies():
    """TV gets the weight that is best on the test images; MTTV is fitted on others."""
    shaded = _crops("validation", True, (0, 60, 120, 180)), _crops("Set12", halved=True)
    flat = [torch.stack([phantoms.flat(seed) for seed in seeds]) for seeds in (range(100, 160), range(12))]
    tasks = [
        (
            "blur of 1.5, photographs",
            BLUR,
            0.02,
            _crops("validation", False, (0, 80, 160, 240)),
            _crops("Set12"),
        )
    ]
    for angles in (20, 60):
        for name, (train, test) in {"photographs": shaded, "flat phantoms": flat}.items():
            scanner = phantoms.tomography(angles)
            sigma = 0.01 * scanner(train).square().mean().sqrt().item()
            tasks.append((f"CT from {angles} angles, {name}", scanner, sigma, train, test))
    rows = []
    for name, operator, sigma, train, test in tasks:
        torch.manual_seed(0)
        y = _measured(operator, test, sigma)
        layer = _fitted_through(operator, train, sigma)
        with torch.no_grad():
            tv = vx.create_model("tv", eps=1e-3)
            by_tv = [
                tv.minimize(y, sigma, operator, weight=w, renewals=0) for w in np.geomspace(1e-3, 0.032, 11)
            ]
            results = (
                fitted("dmttv").minimize(y, sigma, operator),
                layer(y, sigma),
                vx.restore(y, operator, sigma),
            )
        best = max(_score(u, test) for u in by_tv)
        rows.append([name, best, *(f"{_score(u, test) - best:+.2f}" for u in results)])
    header = [
        "PSNR",
        "TV at its best weight",
        "`dmttv`, no settings",
        "MTTV fitted through `minimize`",
        "`restore`",
    ]
    publish("energies", header, rows)


@torch.no_grad()
def guides():
    torch.manual_seed(0)
    pictures, depths = map(torch.stack, zip(*map(phantoms.with_depth, range(12)), strict=True))
    rows = []
    tasks = {
        "5 % of the pixels": (vx.Mask(torch.rand(depths.shape) < 0.05), 0.0),
        "a quarter of the resolution": (vx.Downsample(4), 0.02),
    }
    for name, (operator, sigma) in tasks.items():
        y = _measured(operator, depths, sigma)
        rows.append(
            [
                name,
                *(_score(vx.restore(y, operator, sigma, guide=guide), depths) for guide in (None, pictures)),
            ]
        )
    publish(
        "guides",
        ["PSNR of 12 generated depth maps, from", "no guide", "the colour picture as the guide"],
        rows,
    )


def _best_of_richardson_lucy(counts, blur, truth):
    u = best = torch.full_like(counts, counts.mean().item())
    for _ in range(300):
        u = u * blur.adjoint(counts / blur(u).clamp(min=1e-6))
        best = min(best, u, key=lambda one: (one - truth).norm())
    return best


@torch.no_grad()
def photons():
    torch.manual_seed(0)
    fields = [x[:, 192:320, 192:320] for x in images("FMD/gt")[::8]]
    scans = [torch.tensor(scan.astype("f4")) for scan in np.load(DATA / "volumes/test.npz").values()]
    middles = [
        scan[
            None,
            *(
                slice(max(n // 2 - half, 0), n // 2 + half)
                for n, half in zip(scan.shape, (10, 24, 24), strict=True)
            ),
        ]
        for scan in scans
    ]
    tasks = {}
    for peak in (30, 300):
        tasks[f"FMD's averages, up to {peak} photons"] = (
            vx.Blur.gaussian(2),
            [1 + peak * x / x.max() for x in fields],
        )
        tasks[f"volumes, up to {peak} photons"] = (
            phantoms.microscope(),
            [1 + peak * x.clamp(min=0) / x.max() for x in middles],
        )
    for light in (500, 1000, 4000):
        tasks[f"beads of {light} photons in 3-D"] = (
            phantoms.microscope(),
            [phantoms.beads(seed, light, 2) for seed in range(3)],
        )
    rows = []
    for name, (blur, truths) in tasks.items():
        gains = []
        for truth in (x[None] for x in truths):
            counts = torch.poisson(blur(truth).clamp(min=0))
            results = _best_of_richardson_lucy(counts, blur, truth), vx.restore(counts, blur, noise="poisson")
            gains.append([vx.metrics.isnr(u, truth, counts).item() for u in results])
        leads = np.diff(gains)
        rows.append([name, *map(float, np.mean(gains, 0)), f"{leads.min():+.2f} to {leads.max():+.2f}"])
    publish(
        "photons", ["dB gained", "Richardson–Lucy at its best round", "`restore`", "its lead, by image"], rows
    )


if __name__ == "__main__":
    main(restoration, priors, solver, energies, guides, photons)
