"""The words of a package."""

from torchvex.core.spec import ModelSpec
from torchvex.noise import kinds

SHIPPED_TERMS = """\
The code of torchvex is under the MIT licence. These weights were trained on data of which some is for
non-commercial research and education only: BSDS500 (Arbeláez, Maire, Fowlkes and Malik), and for cameras
PolyU's noisy images (Xu, Li, Liang, Zhang and Zhang). For other uses, check those terms. The model cards in
torchvex's manual list each model's data.
"""
OWN_TERMS = """\
The code of torchvex is under the MIT licence. The terms of these weights are those of whoever trained them,
and of their data. If training began from weights that torchvex ships, their terms apply too: some of their
data is for non-commercial research and education only.
"""


def noise_in_words(spec: ModelSpec) -> str:
    if isinstance(spec.noise, kinds.Gamma):
        return "speckle that multiplies the image"
    if spec.noise._grows():
        return "noise that grows with brightness, as it did in training"
    if spec.noise.is_white and not isinstance(spec.noise, kinds.Auto):
        return "white noise of one level"
    return "white or correlated noise of one level"


def documentation(name: str, spec: ModelSpec, takes_sigma: bool, halo: int, terms: str) -> str:
    level = (
        f"It measures the noise of each image and channel itself, and covers {noise_in_words(spec)}. "
        "In tiles, each tile has its own measure, so make them large."
        if takes_sigma
        else "It knows only the noise that it was trained on."
    )
    units = (
        f"Its values should lie in {list(spec.value_range)}." if spec.value_range else "Do not normalise it."
    )
    return f"""\
# {name}

A denoiser from torchvex. Give it an image as float32, and it returns one in the same units.
{units}
{level}

Tiles need a halo of {halo} pixels. Unlike `torchvex denoise`, it does not recognise the kind of noise,
stabilise photon noise, or check what it removed.

# Validation

Subtract the result from the input, and look at that: it should show only noise.
`torchvex assess NOISY RESULT` does so for you. The test image is generated.

# Terms

{terms}"""
