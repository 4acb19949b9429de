"""What each layer gains in a network, at equal time on one core: ``python -m train.in_network [PART ...]``.

Each fit's result is kept in ``runs/in-network``, so an interrupted comparison goes on where it stopped, and
several processes can share one. All of it takes two to three hours of one core.
"""

import io
import json
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import nn

import torchvex as vx
from benchmarks.common import DATA, SIGMA, fitted, images, kept, main, psnr, race, size
from benchmarks.dncnn import DnCNN
from benchmarks.tables import publish
from torchvex.data import bsds, folders
from train import networks

RUNS = Path("runs/in-network")
SEEDS = 0, 1, 2
BATCH, CROP = 8, 48
RATE = 4e-3  # Adam's, at its peak
TRUNKS = {"U-Net": networks.UNet, "narrow DnCNN": networks.Chain}
WAYS = {
    "the control": networks.control,
    "`SteeredDiffusion`": networks.steered,
    "`Prefiltered`, `dmttv`": networks.prefiltered,
    "one `DiffusionBlock`": networks.with_a_block,
}


@cache
def _training_images():
    return [folders.images(path, 1, 2)[0] for path in bsds.split(bsds.find(DATA))[0]]


def _crops(pool, random):
    """From tensors ``(C, H, W)``."""
    found = []
    for index in random.integers(len(pool), size=BATCH):
        y, x = (random.integers(length - CROP) for length in pool[index].shape[1:])
        crop = pool[index][:, y : y + CROP, x : x + CROP]
        found.append(crop.flip(2) if random.integers(2) else crop)
    return torch.stack(found)


def _white_batch(random):
    clean = _crops(_training_images(), random).rot90(int(random.integers(4)), (2, 3))
    return clean + SIGMA * torch.randn_like(clean), clean, SIGMA


def _loss(network, noisy, clean, sigma):
    return ((network(noisy, sigma) - clean).square().mean((1, 2, 3)) / sigma**2 + 0.1).log().mean()


def fit(network, batch, seconds, seed, rate=RATE):
    """For so many seconds of this process's own time. Returns the number of steps."""
    random = np.random.default_rng(seed)
    torch.set_flush_denormal(True)
    network.to(memory_format=torch.channels_last).train()
    learned = [parameter for parameter in network.parameters() if parameter.requires_grad]
    optimiser = torch.optim.Adam(learned, rate, fused=True)
    _loss(network, *batch(random)).backward()  # loads the kernels, outside the time
    start, steps = time.process_time(), 0
    while (done := (time.process_time() - start) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = rate * min(done / 0.03 + 0.01, 1 - done)
        optimiser.zero_grad()
        _loss(network, *batch(random)).backward()
        nn.utils.clip_grad_norm_(learned, 1)
        optimiser.step()
        steps += 1
    network.eval()
    return steps


def _kept(name, seed, run):
    """The figures of ``run(seed)``; None while another process is at it. Delete an empty file to redo it."""
    path = RUNS / f"{''.join(filter(str.isalnum, name))}-{seed}.json"
    RUNS.mkdir(parents=True, exist_ok=True)
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return json.loads(path.read_text() or "null")
    torch.manual_seed(seed)
    figures = run(seed)
    path.write_text(json.dumps(figures))
    print(name, seed, figures, flush=True)
    return figures


def _over_seeds(runs):
    """For each name of `runs`, a list over the seeds for each figure. None unless all are done."""
    for seed in SEEDS:
        for name, run in runs.items():
            _kept(name, seed, run)
    found = {name: [_kept(name, seed, run) for seed in SEEDS] for name, run in runs.items()}
    if not all(map(all, found.values())):
        return None
    return {name: {key: [one[key] for one in each] for key in each[0]} for name, each in found.items()}


def _spread(values):
    return f"{np.mean(values):.2f} ± {np.std(values, ddof=1):.2f}"


def _on_white_noise(make, seconds, seed):
    network = make()
    steps = fit(network, _white_batch, seconds, seed)
    scores = {str(level): psnr(network, images("BSD68"), level / 255) for level in (25, 10, 50)}
    return {"steps": steps, "validation": psnr(network, images("validation")[::4]), **scores}


def _ways(trunk):
    return [way for way in WAYS if trunk == "U-Net" or WAYS[way] is not networks.with_a_block]


def white():
    makers = {
        f"{trunk}: {way}": partial(WAYS[way], TRUNKS[trunk]) for trunk in TRUNKS for way in _ways(trunk)
    }
    found = _over_seeds({name: partial(_on_white_noise, make, 300) for name, make in makers.items()})
    if found is None:
        return
    levels = 25, 10, 50
    alone = [psnr(fitted("dmttv"), images("BSD68"), level / 255) for level in levels]
    rows = [["`dmttv` alone", size(fitted("dmttv")), "–", *alone]]
    for name, runs in found.items():
        scores = [_spread(runs[str(level)]) for level in levels]
        rows.append([name, size(makers[name]()), round(np.mean(runs["steps"])), *scores])
    publish(
        "in-network", ["five minutes of fitting", "parameters", "steps", *(f"σ = {n}" for n in levels)], rows
    )


def cost():
    """Against the control, in one run."""
    batch = _white_batch(np.random.default_rng(0))
    image = images("BSD68")[0][None]
    rows = []
    for trunk in TRUNKS:
        made = [WAYS[way](TRUNKS[trunk]).to(memory_format=torch.channels_last) for way in _ways(trunk)]
        steps = race(*(lambda one=one: _loss(one, *batch).backward() for one in made), rounds=30)
        memory = [kept(partial(one, sigma=SIGMA), batch[0]) for one in made]
        with torch.no_grad():
            calls = race(*(partial(one.eval(), image, SIGMA) for one in made))
        for index, way in list(enumerate(_ways(trunk)))[1:]:
            rows.append(
                [f"{trunk}: {way}", *(f"{one[index] / one[0] - 1:+.0%}" for one in (steps, memory, calls))]
            )
    header = ["added to the control's", "time of a step", "memory for the backward pass", "time of inference"]
    publish("in-network-cost", header, rows)


def _refined(seconds, seed):
    network = vx.Refine(DnCNN().requires_grad_(False))
    steps = fit(network, _white_batch, seconds, seed, rate=0.05)
    return {"steps": steps, "25": psnr(network, images("BSD68")[::4])}


def refine():
    found = _over_seeds({"Refine": partial(_refined, 60)})
    if found is not None:
        network = DnCNN()
        alone = psnr(lambda x, sigma: network(x), images("BSD68")[::4])
        rows = [["DnCNN", f"{alone:.2f}"], ["with `Refine`", _spread(found["Refine"]["25"])]]
        publish("refine", ["every fourth image of BSD68", "σ = 25"], rows)


def _striped(clean, generator):
    """As a sensor's columns, each with an offset of its own, on top of white noise."""
    columns = torch.randn(1, 1, clean.shape[2], generator=generator)
    return clean + (15 * torch.randn(clean.shape, generator=generator) + 15 * columns) / 255


def _compressed(clean, generator):
    noisy = clean + SIGMA * torch.randn(clean.shape, generator=generator)
    file = io.BytesIO()
    Image.fromarray((255 * noisy[0]).round().clamp(0, 255).byte().numpy()).save(file, "JPEG", quality=30)
    return torch.tensor(np.asarray(Image.open(file)))[None] / 255


NOISES = {"stripes": _striped, "JPEG after noise": _compressed}


@cache
def _pairs(noise, split):
    """Each is ``(2, H, W)``: noisy, and clean. The ten for training have one draw of the noise each."""
    generator = torch.Generator().manual_seed(int(split == "test"))
    clean = images("BSD68")[::2] if split == "test" else _training_images()[::40]
    return [torch.cat([NOISES[noise](one, generator), one]) for one in clean]


@torch.no_grad()
def _on_pairs(network, pairs, sigma):
    scores = [vx.metrics.psnr(network(pair[None, :1], sigma).clamp(0, 1), pair[None, 1:]) for pair in pairs]
    return float(torch.cat(scores).mean())


@cache
def _best_sigma(noise):
    """For `vexnet2-any` alone, on the training images. Every method is told this one."""
    middles = [pair[:, 64:256, 64:256] for pair in _pairs(noise, "train")]
    candidates = [level / 255 for level in (14, 18, 22, 26, 30, 35, 40, 48)]
    return max(candidates, key=partial(_on_pairs, fitted("vexnet2-any"), middles))


def _on_unseen(noise, make, rate, seconds, seed):
    def batch(random):
        crops = _crops(_pairs(noise, "train"), random)
        return crops[:, :1], crops[:, 1:], _best_sigma(noise)

    network = make()
    steps = fit(network, batch, seconds, seed, rate)
    return {"steps": steps, "psnr": _on_pairs(network, _pairs(noise, "test"), _best_sigma(noise))}


def _learning_along():
    return networks.prefiltered(networks.UNet, "vexnet2-any").requires_grad_()


def unseen():
    methods = {
        "the control": (partial(networks.control, networks.UNet), RATE),
        "`Prefiltered`, `vexnet2-any`": (partial(networks.prefiltered, networks.UNet, "vexnet2-any"), RATE),
        "the same, with the model learning along": (_learning_along, RATE / 4),
        "`vexnet2-any` itself, fitted on": (partial(fitted, "vexnet2-any"), RATE / 4),
    }
    runs = {
        f"{noise} {method}": partial(_on_unseen, noise, *methods[method], 60)
        for noise in NOISES
        for method in methods
    }
    found = _over_seeds(runs)
    if found is None:
        return
    alone = [_on_pairs(fitted("vexnet2-any"), _pairs(noise, "test"), _best_sigma(noise)) for noise in NOISES]
    rows = [
        [method, *(_spread(found[f"{noise} {method}"]["psnr"]) for noise in NOISES)] for method in methods
    ]
    publish("unseen", ["a minute on ten pairs", *NOISES], [["`vexnet2-any` alone", *alone], *rows])


if __name__ == "__main__":
    main(white, unseen, refine, cost)
