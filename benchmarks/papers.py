"""Every model at its paper's values and fitted, and each paper's main experiment.

As in the papers, "best" stops or tunes with the clean image in hand. No shipped setting comes from here.
"""

import itertools
import time

import nibabel
import numpy as np
import skfem
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from PIL import Image
from scipy import sparse
from skimage.data import camera
from skimage.restoration import denoise_tv_chambolle, wiener

import torchvex as vx
from benchmarks.common import DATA, PICTURES, SIGMA, array_psnr, fitted, images, main, psnr, size, tv
from benchmarks.tables import publish
from torchvex import plotting
from torchvex.fem.morley import Morley
from torchvex.inference.evaluation import corrupt, score
from torchvex.inference.scoring import scores_of
from torchvex.training import folders


def _small():
    return torch.stack([x for x in images("Set12") if x.shape[1] == 256])


def _psnr(u, clean):
    return vx.metrics.psnr(u.clamp(0, 1), clean)


@torch.no_grad()
def _iterates(name, clean, sigma, steps, **options):
    """At the paper's constants, which do not follow σ."""
    model = vx.create_model(name, steps=steps, tied=True, **options)
    return [state.u for state in model.states(corrupt([clean], sigma / 255)[0], SIGMA)]


def _best_stop(name, clean, sigma, steps, **options):
    scores = [_psnr(u, clean) for u in _iterates(name, clean, sigma, steps, **options)]
    return torch.stack(scores).amax(0).mean().item()


def _best_tv(clean, sigma):
    return max(
        psnr(tv(share * sigma / 255), list(clean), sigma / 255) for share in (0.5, 0.6, 0.7, 0.85, 1.0)
    )


def comparison():
    peer = score(tv(0.07), images("BSD68"), SIGMA)
    rows = [
        ["scikit-image TV", "–", "–", peer["psnr"], f"{peer['mssim']:.3f}", 1, f"{peer['seconds'] * 1e3:.0f}"]
    ]
    colour = []
    for name in vx.list_models():
        if name in ("cmttv", "mmttv", "vector-tv", "tv"):
            colour.append(
                [f"`{name}`", *(psnr(m, images("CBSD68", 3)) for m in (vx.create_model(name), fitted(name)))]
            )
        if not name.startswith(("vexnet", "cmttv", "mmttv", "mttv-gamma", "dmttv-3d", "vector-tv")):
            before, after = (score(m, images("BSD68"), SIGMA) for m in (vx.create_model(name), fitted(name)))
            cells = [c for s in (before, after) for c in (s["psnr"], f"{s['mssim']:.3f}")]
            rows.append([f"`{name}`", *cells, size(fitted(name)), f"{after['seconds'] * 1e3:.0f}"])
    publish(
        "comparison",
        ["model", "PSNR, default", "SSIM, default", "PSNR, fitted", "SSIM, fitted", "parameters", "ms"],
        rows,
    )
    publish(
        "colour",
        ["CBSD68", "PSNR, default", "PSNR, fitted"],
        [["scikit-image TV, by channel", "–", psnr(tv(0.07), images("CBSD68", 3))], *colour],
    )


@torch.no_grad()
def profile():
    x = torch.arange(160.0)
    clean = (0.15 + 0.005 * x - 0.45 * (x >= 100)).expand(1, 1, 64, -1)
    noisy, figure = corrupt([clean], SIGMA)[0], Figure((11, 5.2), dpi=100, layout="constrained")

    def flow(name, steps, **options):
        return (
            state.u for state in vx.create_model(name, steps=steps, tied=True, **options).states(noisy, SIGMA)
        )

    converged = (denoise_tv_chambolle(noisy[0, 0].numpy(), w, 1e-6, 2000) for w in (0.1, 0.15, 0.2, 0.3))
    candidates = {
        "TV (scikit-image)": (torch.from_numpy(u)[None, None] for u in converged),
        "D-MTTV flow": flow("dmttv", 100, eps=100.0, alpha=15.0, beta=10.0),
        "nonstandard flow": flow("nonstandard", 600, fidelity=0, tau=0.2, k=0.025, dynamic=True),
        "hybrid flow": flow("hybrid", 1000, fidelity=1e-3, dynamic=True),
        "(p, q)-Laplacian flow": flow("pq-laplace", 300),
        "Kirchhoff equation": (
            vx.Kirchhoff(fidelity=f, inner=1, eps=100.0, gamma=1e-7)(noisy, SIGMA)
            for f in (0.03, 0.06, 0.1, 0.2)
        ),
    }
    results = {name: max(found, key=lambda u: _psnr(u, clean)) for name, found in candidates.items()}
    for axes, (name, u) in zip(
        figure.subplots(2, 3, sharex=True, sharey=True).flat, results.items(), strict=True
    ):
        axes.plot(clean[0, 0, 32], color="silver", linewidth=3)
        axes.plot(u[0, 0, 32], color="C3", linewidth=1)
        axes.set_title(f"{name}: slope error {(u - clean)[..., 5:90].diff().std() / 0.005:.2f}", fontsize=10)
    figure.suptitle(
        "Settings chosen for this image, not the shipped weights. Result in red, truth in grey.",
        fontsize=11,
    )
    figure.savefig(PICTURES / "profile.png")


def mttv():
    boat = images("Set12")[9][None]
    rows = [
        ["Tikhonov, best stop", 19.87, _best_stop("heat", boat, 30, 40, tau=0.04)],
        ["TV, best weight", 25.57, _best_tv(boat, 30)],
        ["D-MTTV, best stop", 29.07, _best_stop("dmttv", boat, 30, 12)],
        [
            "D-MTTV, min–max, ε = 0.01, small steps, best stop",
            "–",
            _best_stop("dmttv", boat, 30, 50, normalize="minmax", eps=0.01, tau=0.02),
        ],
        ["`dmttv`, fitted", "–", psnr(fitted("dmttv"), list(boat), 30 / 255)],
    ]
    publish("paper-mttv", ["Boat, σ = 30", "published", "here"], rows)


def mttv_measures():
    """Its Tables III and IV, and its Figure 8. Every flow stops at its best PSNR on each image."""
    clean = _small()
    noisy = corrupt([clean], 30 / 255)[0]
    flows = {
        "VAREG": ("nonstandard", 150, {"form": "convex", "tau": 0.2, "fidelity": 0}),
        "IGEDV": ("igedv", 30, {"tau": 0.01}),
        "ATVDC": ("atvdc", 30, {"tau": 0.015}),
        "LAADE": ("laade", 30, {"tau": 0.01}),
        "α(x)-PM": ("alpha-pm", 30, {"tau": 0.2}),
        "D-α(x)-PM": ("alpha-pm", 30, {"tau": 0.2, "dynamic": True}),
        "MTTV": ("mttv", 30, {}),
        "D-MTTV": ("dmttv", 30, {}),
    }
    figure = Figure((7, 4), dpi=90, layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel="step", ylabel="change in one step (NSDE)")
    results = {}
    for label, (name, steps, options) in flows.items():
        iterates = torch.stack(_iterates(name, clean, 30, steps, **options))
        best = torch.stack([_psnr(u, clean) for u in iterates]).argmax(0)
        results[label] = iterates[best, torch.arange(len(clean))]
        if label in ("ATVDC", "D-MTTV", "D-α(x)-PM"):
            changes = [vx.metrics.nsde(b, a).mean() for a, b in itertools.pairwise([noisy, *iterates])]
            (line,) = axes.plot(range(1, steps + 1), changes, label=label)
            axes.plot(best.median() + 1, changes[best.median()], "o", color=line.get_color())
    axes.legend(title="a dot marks the best PSNR")
    figure.savefig(PICTURES / "convergence.png")
    with torch.no_grad():
        results['`dmttv`, `pretrained="tv"`'] = vx.create_model("dmttv", pretrained="tv")(noisy, 30 / 255)
    rows = []
    for label, u in results.items():
        scores = scores_of(u.clamp(0, 1), clean, noisy)
        rows.append(
            [
                label,
                *(scores[key].mean().item() for key in ("psnr", "edge_psnr", "isnr")),
                f"{scores['mssim'].mean():.3f}",
            ]
        )
    publish(
        "paper-mttv-measures",
        ["Set12's seven 256² images, σ = 30", "PSNR", "edge PSNR", "ISNR", "SSIM"],
        rows,
    )


def _flow_at_its_noise(name, x, sigma, **options):
    return vx.create_model(name, tied=True, **options).run(x, sigma, until="noise", max_steps=3000)


def nonstandard_on_instruments():
    """Its Figures 4 and 7. With no clean image, every flow removes as much as the noise is strong."""
    scan = np.float32(nibabel.load(DATA / "real/mri-dipy/test_piesno.nii.gz").dataobj[16:80, 20:76, 7])
    radar = np.log(np.float32(Image.open(DATA / "real/sar/noisy.png"))[100:356, 500:756])
    rows = []
    for label, image in (("MRI", scan), ("radar, logarithm", radar)):
        x = torch.from_numpy(image)[None, None]
        sigma = 0.8 * float(np.std(image - vx.denoise(image)))
        low, high = (
            _flow_at_its_noise("nonstandard", x, sigma, threshold=t, k=0.025, tau=0.1, fidelity=0)
            for t in (25, 100)
        )
        huber = [
            _flow_at_its_noise("chambolle-lions", x, sigma, contrast=t / 255, tau=t / 255 / 50)
            for t in (25, 100)
        ]
        total_variation = _flow_at_its_noise("tv", x, sigma, tau=5e-4, eps=1e-3)
        terraces = [f"{(u.diff().abs() < 0.02 * sigma).float().mean():.0%}" for u in (total_variation, low)]
        rows.append([label, *terraces, *(float((a - b).std() / sigma) for a, b in ((low, high), huber))])
    header = [
        "real image",
        "flat steps, TV",
        "flat steps, nonstandard",
        "change, nonstandard",
        "change, Chambolle–Lions",
    ]
    publish("paper-nonstandard-real", header, rows)


@torch.no_grad()
def nonstandard():
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, 100)] * 2, indexing="ij")
    clean = torch.where(x.hypot(y) < 0.55, 0.9 - 0.9 * (x**2 + y**2), 0.25 + 0.15 * x)[None, None]
    rows = [
        ["TV, best weight", *[max(psnr(tv(w), list(clean), 20 / 255) for w in (0.08, 0.11, 0.15, 0.2))] * 2]
    ]
    rows.append(
        [
            "Chambolle–Lions",
            *(
                _best_stop("chambolle-lions", clean, 20, 150, contrast=t / 255, tau=t / 255 / 10)
                for t in (30, 150)
            ),
        ]
    )
    for form in ("divergence", "convex", "printed"):
        rows.append(
            [
                f"{form} form",
                *(
                    _best_stop(
                        "nonstandard", clean, 20, 400, form=form, threshold=t, k=0.025, tau=0.1, fidelity=0
                    )
                    for t in (30, 150)
                ),
            ]
        )
    publish(
        "paper-nonstandard",
        ["piecewise smooth image, σ = 20, best stop", "threshold 30", "threshold 150"],
        rows,
    )
    noisy = corrupt([clean], 20 / 255)[0]
    *_, state = vx.NonstandardDiffusion(k=0.025, tau=0.1, steps=80, tied=True).states(noisy, SIGMA)
    figure = plotting.draw(
        {"noisy": noisy, "edge map": vx.metrics.edge_map(state.u), "result": state.u}, state
    )
    figure.savefig(PICTURES / "nonstandard.png", dpi=70)


@torch.no_grad()
def hybrid():
    clean, rows = _small(), []
    for sigma in (10, 20):
        x = corrupt([clean], sigma / 255)[0]
        own = [_best_stop("hybrid", clean, sigma, 120, b=b) for b in (1, -1)]
        others = (
            _best_stop("bfb", clean, sigma, 40, tau=3e-4),
            _best_tv(clean, sigma),
            psnr(fitted("hybrid"), list(clean), sigma / 255),
        )
        rows.append([sigma, vx.metrics.psnr(x, clean).mean().item(), *own, *others])
    publish(
        "paper-hybrid",
        [
            "σ",
            "noisy",
            "b = 1, best stop",
            "b = −1, best stop",
            "BFB, best stop",
            "TV, best weight",
            "`hybrid`, fitted",
        ],
        rows,
    )
    blur, model, clean = (
        vx.Blur.gaussian(1.5),
        vx.create_model("hybrid", pretrained="deblur"),
        images("Set12"),
    )
    blurred = corrupt([blur(x[None]) for x in clean], 5 / 255)

    def mean(restore):
        return float(
            np.mean([array_psnr(np.clip(restore(y), 0, 1), x) for y, x in zip(blurred, clean, strict=True)])
        )

    def filtered(y, balance):  # mirrored first, or its periodic borders would ring
        return wiener(np.pad(y[0, 0].numpy(), 32, "symmetric"), blur.kernel.numpy(), balance, clip=False)[
            32:-32, 32:-32
        ]

    rows = [
        ["blurred and noisy", mean(lambda y: y.numpy())],
        [
            "scikit-image's Wiener filter, best balance",
            max(mean(lambda y, b=b: filtered(y, b)) for b in np.geomspace(0.003, 0.1, 12)),
        ],
        ['`hybrid`, `pretrained="deblur"`', mean(lambda y: model(y, 5 / 255, operator=blur).numpy())],
    ]
    publish("deblurring", ["Set12, blur 1.5, σ = 5", "PSNR"], rows)


def pq_laplace():
    clean = folders.images(next(DATA.glob("BSDS500/images/*/35049.jpg")), 1, 2)[0][None, :, 32:288, 112:368]
    published = {1: (27.5, 0.68), 0.75: (27.9, 0.76), 0.5: (28.2, 0.83), 0.25: (28.9, 0.86)}
    noisy = corrupt([clean], 20 / 255)[0]

    def row(label, theirs, candidates):
        """At the best SSIM, as in the paper."""
        u = max(candidates, key=lambda u: vx.metrics.mssim(u.clamp(0, 1), clean)).clamp(0, 1)
        return [label, theirs[0], _psnr(u, clean).item(), theirs[1], vx.metrics.mssim(u, clean).item()]

    rows = [
        row(f"q = {q}", theirs, _iterates("pq-laplace", clean, 20, 900, p=1 + q, q=q, eps=0.004)[::10])
        for q, theirs in published.items()
    ]
    rows.append(row("TV", (27.2, 0.83), [tv(weight)(noisy) for weight in np.arange(0.04, 0.15, 0.01)]))
    rows.append(row("adaptive", (29.2, 0.87), _iterates("pq-laplace", clean, 20, 300, eps=0.004)[::4]))
    publish(
        "paper-pq",
        ["BSDS 35049, σ = 20", "PSNR, published", "PSNR, here", "SSIM, published", "SSIM, here"],
        rows,
    )


# Its Table 2: the biharmonic model, p = q = 1.2, TV, and the adaptive model.
_KIRCHHOFF_TABLE = {
    "Cameraman": (30.15, 31.26, 32.10, 32.68),
    "House": (29.45, 30.75, 31.09, 32.23),
    "Peppers": (30.63, 31.53, 31.73, 32.47),
    "Starfish": (29.35, 30.45, 30.55, 32.15),
    "Monarch": (29.51, 30.61, 30.74, 31.81),
    "Airplane": (30.68, 31.78, 32.02, 32.87),
    "Parrot": (29.36, 30.24, 32.09, 32.04),
    "Lena": (30.12, 30.18, 31.87, 32.17),
    "Barbara": (30.33, 30.67, 32.22, 32.29),
    "Boat": (29.69, 30.19, 32.14, 32.27),
    "Man": (30.71, 30.94, 31.85, 31.93),
    "Couple": (30.04, 30.51, 32.01, 32.12),
}


@torch.no_grad()
def kirchhoff():
    clean = torch.stack(
        [F.avg_pool2d(x, x.shape[1] // 256) for x in images("Set12")]
    )  # all 256², as in the paper
    noisy = corrupt([clean], 15 / 255)[0]

    def best(results):
        return torch.stack([_psnr(u, clean) for u in results]).amax(0)

    def solved(fidelities, **options):
        return best(vx.Kirchhoff(fidelity=fidelity, **options)(noisy, SIGMA) for fidelity in fidelities)

    here = [
        solved((3, 5, 8, 12, 18), p=2, q=2, outer=1, inner=1),
        solved((30, 50, 80), p=1.2, q=1.2, outer=1),
        best(tv(weight)(noisy) for weight in (0.03, 0.036, 0.043, 0.052)),
        solved((10, 20, 40), inner=2, normalize="max"),
        best([fitted("kirchhoff")(noisy, 15 / 255)]),
    ]
    ours = torch.stack(here, 1).tolist()
    table = [*zip(_KIRCHHOFF_TABLE, _KIRCHHOFF_TABLE.values(), ours, strict=True)]
    table.append(("**mean**", np.mean(list(_KIRCHHOFF_TABLE.values()), 0), np.mean(ours, 0)))
    rows = [
        [name, *(f"{a:.2f} ({b:.2f})" for a, b in zip(own, theirs, strict=False)), float(own[-1])]
        for name, theirs, own in table
    ]
    publish(
        "paper-kirchhoff",
        ["σ = 15", "biharmonic", "p = q = 1.2", "TV", "adaptive", "`kirchhoff`, fitted"],
        rows,
    )


@torch.no_grad()
def fem():
    errors = {}
    for n in (8, 16, 32, 64):
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, n + 1)] * 2)
        space, (a, b) = Morley(mesh), np.cos(2 * np.pi * mesh.p)
        exact, lumped = (1 - a) * (1 - b) / 4, np.bincount(mesh.t.ravel(), np.tile(space.area, 3)) / 3
        source = 4 * np.pi**4 * (4 * a * b - a - b) - np.pi**2 * (a + b - 2 * a * b) + 100 * exact
        found = space.vertices @ space.solve(1.0, 1.0, sparse.diags_array(100 * lumped), lumped * source)
        errors[n] = np.sqrt(lumped @ (found - exact) ** 2)
    orders = ["–", *(float(np.log2(a / b)) for a, b in itertools.pairwise(errors.values()))]
    publish(
        "fem-order",
        ["n", "L² error", "order"],
        [[n, f"{e:.2e}", o] for (n, e), o in zip(errors.items(), orders, strict=True)],
    )
    clean = torch.from_numpy(np.array(camera()[::2, ::2] / 255, np.float32))[None, None]
    x, rows = corrupt([clean], SIGMA)[0], []
    for adapt in (False, True):
        start = time.perf_counter()
        solution = vx.fem.denoise(x[0, 0].numpy(), adapt=adapt)
        rows.append(
            [
                "adapted mesh" if adapt else "uniform mesh",
                len(solution.q),
                array_psnr(solution.u.clip(0, 1), clean),
                time.perf_counter() - start,
            ]
        )
    layer = score(fitted("kirchhoff"), list(clean), SIGMA)
    publish(
        "fem",
        ["256² photograph, σ = 25", "triangles", "PSNR", "seconds"],
        [*rows, ["the grid layer", "–", layer["psnr"], layer["seconds"]]],
    )
    solution.draw().savefig(PICTURES / "mesh.png", dpi=90)


if __name__ == "__main__":
    main(
        comparison,
        profile,
        mttv,
        mttv_measures,
        nonstandard,
        nonstandard_on_instruments,
        hybrid,
        pq_laplace,
        kirchhoff,
        fem,
    )
