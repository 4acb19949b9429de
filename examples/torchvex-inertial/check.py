"""Use the installed package as its users would. It writes into the current folder.

Nothing here imports the package, so each process has to find it through its entry point.
"""

import subprocess
import sys

import numpy as np
import tifffile

import torchvex as vx

MODEL = "runs/inertial/model.safetensors"


def torchvex(*words: str) -> str:
    command = [sys.executable, "-m", "torchvex", *words]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def error(image: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((image - truth) ** 2)))


rows, columns = np.indices((200, 260))
clean = np.where((rows - 100) ** 2 + (columns - 130) ** 2 < 70**2, 3000.0, 200 + columns)
noisy = np.random.default_rng(0).normal(clean, 10 * clean**0.4).astype(np.float32)
tifffile.imwrite("noisy.tif", noisy)

torchvex("fit", "--config=inertial", "--data.generated=8", "--data.noise=grain", "--trainer.max_steps=40")
said = torchvex("denoise", "noisy.tif", "-o", "tiled.tif", "--model", MODEL, "--tile", "64")
tiled = tifffile.imread("tiled.tif")
fitted = vx.load(MODEL)
unfitted = vx.denoise(noisy, model=vx.create_model("inertial"), noise="grain")

assert "grain noise" in said, said
assert fitted.spec.noise.name == "grain"
assert np.abs(tiled - vx.denoise(noisy, model=fitted)).max() < 0.5  # where σ is 80 to 250
assert error(tiled, clean) < error(unfitted, clean) < error(noisy, clean) / 2
print(f"the example works: the error falls from {error(noisy, clean):.0f} to {error(tiled, clean):.0f}")
