"""Between a file's stored numbers and a picture's values."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchvex.io import damage
from torchvex.io.dicom import codecs
from torchvex.io.dicom.discovery import library
from torchvex.io.dicom.frames import count_of
from torchvex.io.picture import Scale

FLOATS = {"FloatPixelData": np.float32, "DoubleFloatPixelData": np.float64}
_INTEGERS = ["uint8", "int8", "uint16", "int16", "uint32", "int32"]


def has_palette(dataset: Any) -> bool:
    return dataset.get("PhotometricInterpretation") == "PALETTE COLOR"


def samples_of(dataset: Any) -> int:
    return 3 if has_palette(dataset) else dataset.get("SamplesPerPixel", 1)


def _is_float(dataset: Any) -> bool:
    """Its header alone shows it, since such a file says nothing about its bits' use."""
    return "BitsStored" not in dataset and dataset.BitsAllocated >= 32


def _bits(dataset: Any) -> int:
    """Return those of each stored sample. An ultrasound image may have no colours of more than 8."""
    return 8 if has_palette(dataset) and dataset.get("Modality") in ("US", "IVUS") else dataset.BitsAllocated


def _range(dataset: Any) -> tuple[int, int]:
    bits = _bits(dataset) if has_palette(dataset) else dataset.get("BitsStored", dataset.BitsAllocated)
    return (
        (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if dataset.get("PixelRepresentation") else (0, 2**bits - 1)
    )


def stored_dtype(dataset: Any) -> np.dtype:
    kind = "f" if _is_float(dataset) else "i" if dataset.get("PixelRepresentation") else "u"
    return np.dtype(f"{kind}{max(_bits(dataset) // 8, 1)}")


def dtype_for(dataset: Any, scale: Scale) -> np.dtype:
    """The smallest that holds all that it could store, once that is rescaled."""
    stored = stored_dtype(dataset)
    if scale == Scale():
        return stored
    if stored.kind == "f" or not all(number.is_integer() for number in scale):
        return np.result_type(stored, np.float32)
    low, high = sorted(end * scale.slope + scale.intercept for end in _range(dataset))
    holding = (name for name in _INTEGERS if np.iinfo(name).min <= low and high <= np.iinfo(name).max)
    return np.dtype(next(holding, "float64"))


def _black_lowest(dataset: Any, numbers: np.ndarray) -> np.ndarray:
    """Its own inverse."""
    if dataset.get("PhotometricInterpretation") != "MONOCHROME1":
        return numbers
    return -numbers if _is_float(dataset) else sum(_range(dataset)) - numbers


def from_stored(dataset: Any, stored: Any, scale: Scale) -> np.ndarray:
    return _black_lowest(dataset, np.asarray(stored, np.float64)) * scale.slope + scale.intercept


def to_stored(dataset: Any, values: np.ndarray, scale: Scale) -> np.ndarray:
    numbers = _black_lowest(dataset, (values.astype(np.float64) - scale.intercept) / scale.slope)
    if not _is_float(dataset):
        numbers = np.rint(numbers).clip(*_range(dataset))
    return numbers.astype(stored_dtype(dataset))


def padding_in(dataset: Any, stored: np.ndarray) -> np.ndarray | None:
    """Return which stored numbers lie in the file's range of padding, or None if it states none."""
    ends = dataset.get("PixelPaddingValue"), dataset.get("PixelPaddingRangeLimit")
    if not all(isinstance(end, int) for end in ends):
        return None
    return (min(ends) <= stored) & (stored <= max(ends))


def outside_padding(dataset: Any, stored: np.ndarray) -> np.ndarray:
    """Return a result's stored numbers, with the source's own wherever the image would become padding."""
    is_padding = padding_in(dataset, stored)
    return stored if is_padding is None else np.where(is_padding, np.stack(list(decoded(dataset))), stored)


def _from_palette(dataset: Any, indices: np.ndarray) -> np.ndarray:
    colours = library(".pixels").apply_color_lut(indices, dataset)[..., :3]
    is_too_deep = 8 * colours.itemsize > _bits(dataset) and colours.max() > np.iinfo(np.uint8).max
    return colours >> 8 if is_too_deep else colours


def decoded(dataset: Any) -> Iterator[np.ndarray]:
    """The stored numbers of each frame; colours as RGB."""
    if not any(dataset.get(keyword) for keyword in ("PixelData", *FLOATS)):
        raise damage.Truncated
    plugin = codecs.plugin_for(dataset.file_meta.TransferSyntaxUID)
    frames = library(".pixels").iter_pixels(dataset, decoding_plugin=plugin)
    for _ in range(count_of(dataset)):
        frame = next(frames, None)
        if frame is None:
            raise damage.Truncated
        yield _from_palette(dataset, frame) if has_palette(dataset) else frame
