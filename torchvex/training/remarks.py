"""What a fit says about how it read a folder."""

import numpy as np

from torchvex.data.likeness import Exposure
from torchvex.training.folders import Folder


def _scaling(folder: Folder) -> str:
    distinct = {one.first.scaling for one in [*folder.train, *folder.held_out]}
    low, high = min(distinct)
    words = f"{low:.6g} becomes 0, and {high:.6g} becomes 1"
    if len(distinct) > 1:
        words = f"each file by its own range; in one, {words}"
    return f"Scaling: {words}. --data.value_range sets it."


def on(folder: Folder) -> list[str]:
    found = [_scaling(folder)]
    exposures = [one.exposure for one in [*folder.train, *folder.held_out]]
    if matched := [one for one in exposures if one != Exposure()]:
        gain, offset = np.median(matched, 0)
        found.append(
            f"Exposure: {len(matched)} of {len(exposures)} clean images were brought to their partners', "
            f"by about {gain:.3g}·x{offset:+.3g}. --data.match_exposure=false leaves them."
        )
    if folder.unread:
        found.append("Memory: the folder is large, so it is read piece by piece as the fit goes on.")
    return found
