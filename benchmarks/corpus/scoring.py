"""What becomes of one case, against the truth and against total variation."""

import warnings
from dataclasses import dataclass

import numpy as np
from skimage.restoration import denoise_tv_chambolle

import torchvex as vx
from benchmarks.corpus.cases import Case

_WORSE = 1.02
# A noiseless input has no error, so any change would be infinitely worse. It counts as having that of 8 bits.
LEAST_ERROR = 1 / 255 / 12**0.5
_TV_WEIGHTS = (0.4, 0.8, 1.6, 3.2)  # of the noise's standard deviation
_CLEAR_GAIN = 3  # dB
_NO_GAIN = 1


def error(image: np.ndarray, clean: np.ndarray) -> float:
    return max(float(np.sqrt(np.mean((image - clean) ** 2))), LEAST_ERROR)


def gain(result: np.ndarray, case: Case) -> float:
    return float(20 * np.log10(error(case.noisy, case.clean) / error(result, case.clean)))


@dataclass(frozen=True)
class Score:
    name: str
    gain: float  # dB
    gain_of_tv: float  # at its best weight for this very case
    said: list[str]

    def is_worse(self) -> bool:
        return self.gain < -20 * np.log10(_WORSE)

    def is_missed(self) -> bool:
        return self.gain_of_tv >= _CLEAR_GAIN and self.gain < _NO_GAIN


def _gain_of_tv(case: Case) -> float:
    sigma = error(case.noisy, case.clean)
    results = (denoise_tv_chambolle(case.noisy, weight * sigma, channel_axis=0) for weight in _TV_WEIGHTS)
    return max(gain(result, case) for result in results)


def score(case: Case) -> Score:
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = vx.denoise(case.noisy, **case.keywords)
    return Score(case.name, gain(result, case), _gain_of_tv(case), [str(one.message) for one in said])
