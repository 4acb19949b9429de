"""What a file says about each of its frames, whether it is a classic file or an enhanced one."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from torchvex.io.dicom.discovery import library
from torchvex.io.picture import Scale

AXES_OF_VECTORS = {"SliceVector": "Z", "TimeSliceVector": "T", "TimeSlotVector": "T"}
_NUCLEAR_MEDICINE = 0x0054  # the group of its tags
_COMPONENTS = {"P": "PHASE", "R": "REAL", "I": "IMAGINARY"}  # as classic files abbreviate them


@dataclass(frozen=True, eq=False)
class Frame:
    """Lengths are in millimetres, in DICOM's world.

    Attributes:
        file: Its file's index in the series.
        index: Its own in that file.
        position: Of its first pixel; None if the file gives none.
        directions: Unit vectors along a row and down a column.
        spacing: Along those.
        thickness: The step to the next slice, for where no positions tell it.
        kind: Frames that differ in this cannot be one volume.
        rank: Orders the frames that lie at one place.
        seconds: When it was taken, if the file says.
    """

    file: int
    index: int
    position: np.ndarray | None
    directions: np.ndarray
    spacing: tuple[float, float] | None
    thickness: float | None
    scale: Scale
    kind: tuple
    rank: tuple
    seconds: float | None

    def normal(self) -> np.ndarray:
        return np.cross(*self.directions)


def count_of(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


class _Attributes:
    """Looks in a frame's own functional groups, then in the shared ones, and then in the file."""

    def __init__(self, dataset: Any, index: int) -> None:
        own = dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
        self._groups = [*own, *dataset.get("SharedFunctionalGroupsSequence", [])]
        self._others = [dataset, *dataset.get("DetectorInformationSequence", [])[:1]]

    def get(self, group: str, keyword: str, default: Any = None) -> Any:
        items = [item for groups in self._groups for item in groups.get(f"{group}Sequence", [])]
        values = (item.get(keyword) for item in items + self._others)
        return next((value for value in values if value not in (None, "")), default)


def _position(dataset: Any, index: int, stated: Any, directions: np.ndarray) -> np.ndarray | None:
    """A classic file gives only its first frame's, and a dose's grid the offsets from that."""
    if stated is None:
        return None
    offsets = np.atleast_1d(np.array(dataset.get("GridFrameOffsetVector") or [], float))
    if index < len(offsets):
        return np.array(stated, float) + (offsets[index] - offsets[0]) * np.cross(*directions)
    is_its_own = index == 0 or "PerFrameFunctionalGroupsSequence" in dataset
    return np.array(stated, float) if is_its_own else None


def _spacing(found: _Attributes) -> tuple[float, float] | None:
    """DICOM gives the step between rows first."""
    for keyword in (
        "PixelSpacing",
        "ImagerPixelSpacing",
        "NominalScannedPixelSpacing",
        "ImagePlanePixelSpacing",
    ):
        stated = np.resize(np.array(found.get("PixelMeasures", keyword, 0), float), 2)
        if stated.all():
            return float(stated[1]), float(stated[0])
    return None


def _component(dataset: Any, found: _Attributes) -> str:
    named = {_COMPONENTS.get(word, word) for word in dataset.get("ImageType") or ()}
    classic = min(named & set(_COMPONENTS.values()), default="MAGNITUDE")
    return found.get("MRImageFrameType", "ComplexImageComponent", classic)


def vectors_of(dataset: Any) -> list[Any]:
    """Return the elements that number the frames of nuclear medicine, of which the last runs fastest."""
    stated = dataset.get("FrameIncrementPointer")
    tags = np.atleast_1d([] if stated is None else stated).tolist()
    return [dataset[tag] for tag in tags if tag >> 16 == _NUCLEAR_MEDICINE and tag in dataset]


def _outer_indices(dataset: Any, index: int) -> list[int]:
    """Return a frame's detector, energy window and so on, if those each have slices or times of their own."""
    *outer, inner = vectors_of(dataset) or [None]
    if inner is None or inner.keyword not in AXES_OF_VECTORS:
        return []
    return [vector.value[index] for vector in outer if index < vector.VM > 1]


def _seconds(dataset: Any, found: _Attributes) -> float | None:
    stated = found.get("FrameContent", "FrameAcquisitionDateTime") or dataset.get("AcquisitionDateTime")
    if not stated and dataset.get("AcquisitionTime"):
        stated = f"{dataset.get('AcquisitionDate') or '20000101'}{dataset.AcquisitionTime}"
    with suppress(ValueError, TypeError, AttributeError):  # it is absent, or breaks the standard
        return (library(".valuerep").DT(str(stated)).replace(tzinfo=None) - datetime.min).total_seconds()
    return None


def _frame(dataset: Any, file: int, index: int) -> Frame:
    found = _Attributes(dataset, index)
    stated = np.array(found.get("PlaneOrientation", "ImageOrientationPatient", [0] * 6), float).reshape(2, 3)
    directions = stated if np.cross(*stated).any() else np.eye(3)[:2]
    thickness = found.get("PixelMeasures", "SpacingBetweenSlices") or found.get(
        "PixelMeasures", "SliceThickness"
    )
    slope = found.get("PixelValueTransformation", "RescaleSlope") or dataset.get("DoseGridScaling") or 1
    intercept = found.get("PixelValueTransformation", "RescaleIntercept", 0)
    moment = int(found.get("FrameContent", "TemporalPositionIndex", 0))
    dimensions = np.atleast_1d(found.get("FrameContent", "DimensionIndexValues", [])).tolist()
    kind = dataset.Rows, dataset.Columns, dataset.get("PhotometricInterpretation")
    return Frame(
        file,
        index,
        _position(dataset, index, found.get("PlanePosition", "ImagePositionPatient"), directions),
        directions,
        _spacing(found),
        float(thickness) if thickness else None,
        Scale(float(slope), float(intercept)),
        (*kind, _component(dataset, found), *_outer_indices(dataset, index)),
        (moment, int(dataset.get("InstanceNumber") or 0), file, dimensions, index),
        _seconds(dataset, found),
    )


def frames_of(dataset: Any, file: int) -> list[Frame]:
    return [_frame(dataset, file, index) for index in range(count_of(dataset))]
