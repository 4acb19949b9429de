"""Ratios between the kernels, the reference path and the machine's limits."""

import itertools
import time
from functools import partial
from unittest import mock

import numba
import numpy as np
import torch

import torchvex as vx
from benchmarks.common import SIGMA, fitted, images, kept, main, psnr, race, tv
from benchmarks.tables import publish
from torchvex.evaluation.added_noise import corrupt
from torchvex.ops import blur, tridiagonal
from torchvex.ops.cpu import products, runtime, simd
from torchvex.ops.filter_bank import FLOW
from torchvex.ops.stencil import evaluate, flows
from torchvex.ops.tridiagonal import cpu as aos

H = (1.0, 1.0)


def photograph(channels=1):
    return corrupt(images("CBSD68", 3)[2:3] if channels == 3 else images("BSD68")[4:5], SIGMA)[0][None]


def reference(function):
    return vx.backend("reference")(function)


def _row(what, times):
    slow, fast = times
    return [what, f"{slow * 1e3:.4g} ms", f"{fast * 1e3:.4g} ms", f"{slow / fast:.1f}×"]


def ratios():
    dmttv, x, crops = fitted("dmttv"), photograph(), torch.rand(8, 1, 96, 96)
    with torch.no_grad():
        times = [
            race(lambda y=y: tv(0.07)(y[None]), lambda y=y: dmttv(y[None]), rounds=2)
            for y in corrupt(images("BSD68"), SIGMA)
        ]
        rows = [_row("`dmttv` against scikit-image's TV, mean over BSD68", np.mean(times, 0))]
        wide = vx.create_model("dmttv")
        times = race(lambda: reference(wide)(x, SIGMA), lambda: wide(x, SIGMA), rounds=4)
        rows.append(_row("`dmttv` at the paper's four scales, against the reference", times))
        for name in ("dmttv", "nonstandard", "hybrid", "pq-laplace", "kirchhoff"):
            model = fitted(name)
            times = race(lambda m=model: reference(m)(x, SIGMA), lambda m=model: m(x, SIGMA), rounds=4)
            rows.append(_row(f"`{name}` forward against the reference", times))
        g, out, rate = torch.rand_like(x), np.empty(x.shape, np.float32), np.ones(1, np.float32)
        times = race(
            lambda: tridiagonal.reference.solve_axis(x, g, -1),
            lambda: runtime.run_all([aos.along_axis(x.numpy(), g.numpy(), rate, -1, out, 1.0, False)]),
        )
        rows.append(_row("line solve against the PyTorch loop", times))

    def step():
        dmttv(crops).square().mean().backward()

    rows.append(_row("`dmttv` training step, 8×96×96, against the reference", race(reference(step), step)))
    before, after = reference(kept)(dmttv, crops), kept(dmttv, crops)
    rows.append(
        [
            "memory that it keeps for the backward pass",
            f"{before / 1e6:.1f} MB",
            f"{after / 1e6:.1f} MB",
            f"{before / after:.0f}×",
        ]
    )
    with torch.no_grad():
        small, large = torch.rand(1, 1, 1024, 1024), torch.rand(1, 1, 4096, 4096)
        a, b = race(lambda: dmttv(large), lambda: [dmttv(small) for _ in range(16)], rounds=3)
        rows.append(
            [
                "`dmttv`, time per pixel at 16 megapixels against 1",
                f"{a / 2**24 * 1e9:.0f} ns",
                f"{b / 2**24 * 1e9:.0f} ns",
                f"{a / b:.2f}×",
            ]
        )
    publish("ratios", ["what", "from", "to", "ratio"], rows)
    few = images("BSD68")[::4]
    publish(
        "kernel-psnr",
        ["`dmttv` on every fourth BSD68 image", "PSNR"],
        [[n, f"{psnr(m, few):.4f}"] for n, m in (("kernels", dmttv), ("reference", reference(dmttv)))],
    )


@torch.no_grad()
def limits():
    mix = products.mix

    @numba.njit
    def repeat(w, bias, src, offsets, dst):
        for _ in range(2000):
            mix(w, bias, src, 0, offsets, dst, 0)

    x, dmttv, bank = photograph(), vx.create_model("dmttv"), fitted("vexnet2").layers[1]
    one, y, g, src = torch.ones(1, 1, 1, 1), torch.empty_like(x), torch.rand_like(x), simd.scratch(1024)
    src[:] = 1
    operands = (
        np.ones((32, 32), np.float32),
        np.ones(32, np.float32),
        src,
        np.arange(32) * simd.LANES,
        simd.scratch(1024),
    )
    state, w = next(dmttv.states(x, SIGMA)), bank.weights(x.dtype)
    hidden = torch.zeros(1, (x.shape[2] + 1) // 2, len(w.mix), (x.shape[3] + 1) // 2)
    taps = sum(8 * width - 1 for width in (1, 2, 3, 4))
    fine, coarse = (
        3 * w.analysis.numel() + w.local.numel() + w.readout.numel(),
        w.mix.numel() + w.smooth.numel() + w.context.numel(),
    )
    # Each with its multiply-adds in filters and matrices, and the planes that it must read or write.
    kernels = {
        "structure tensor at four scales, and exponent": (lambda: dmttv.exponents[0](state), 6 * taps, 2),
        "diffusivity": (lambda: evaluate(flows.power_law, H, x, one, g, one), 0, 3),
        "AOS step": (lambda: tridiagonal.aos(H, x, g, one), 0, 7),
        "explicit step": (lambda: evaluate(flows.diffuse, H, x, g, x, one, one), 0, 4),
        "trace step": (lambda: evaluate(flows.coupled_gauge, H, x, one, g, one, one), 0, 3),
        "Gaussian, σ = 1": (lambda: blur.gaussian(x, one, 3.0, H), 14, 4),
        "VexNet step": (
            lambda: FLOW(bank.layout.flow(0), x, hidden, one * SIGMA, *w),
            fine + coarse / 4,
            2 + len(w.mix) / 2,
        ),
    }
    fma, copy, *times = race(
        lambda: repeat(*operands),
        lambda: [y.copy_(x) for _ in range(10)],
        *[k[0] for k in kernels.values()],
        rounds=20,
    )
    fma, plane = fma / (2000 * 32**2 * simd.LANES) * x.numel(), copy / 20
    rows = []
    for (name, (_, count, planes)), seconds in zip(kernels.items(), times, strict=True):
        floor, kind = max((count * fma, "arithmetic"), (planes * plane, "memory"))
        rows.append([name, seconds * 1e3, f"{floor * 1e3:.3f}", kind, f"{seconds / floor:.1f}×"])
    publish("limits", ["kernel, 481×321", "time (ms)", "floor (ms)", "set by", "time over floor"], rows)


@torch.no_grad()
def serial():
    """On one thread, with the work cut as for sixteen. Whatever runs outside the pieces counts as serial."""
    x, rows = torch.rand(1, 1, 2048, 2048), []
    for name in ("dmttv", "vexnet2"):
        model, runs = fitted(name), []
        for _ in range(4 if name == "dmttv" else 2):
            launches = []

            def timed(work, ranges, threads, launches=launches):
                clock = [time.perf_counter()]
                for own in ranges:
                    work(*own)
                    clock.append(time.perf_counter())
                launches.append([b - a for a, b in itertools.pairwise(clock)])

            with (
                mock.patch.object(runtime, "_share_out", timed),
                mock.patch("torch.get_num_threads", lambda: 16),
            ):
                (total,) = race(partial(model, x), rounds=0)
            alone = total - sum(map(sum, launches))
            runs.append((total, alone, alone + sum(_finish_time(pieces, 16) for pieces in launches)))
        total, alone, ideal = min(runs)
        rows.append([f"`{name}`", f"{total * 1e3:,.0f}", f"{alone / total:.1%}", f"{total / ideal:.1f}×"])
    publish("serial", ["2048²", "time (ms)", "serial share", "bound on the gain from 16 threads"], rows)


def _finish_time(pieces, threads):
    busy = [0.0] * threads
    for seconds in pieces:
        busy[busy.index(min(busy))] += seconds
    return max(busy)


if __name__ == "__main__":
    main(ratios, limits, serial)
