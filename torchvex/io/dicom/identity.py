"""What makes a copy of a file a derived image: new identifiers, its type, and a reference to its source."""

from datetime import datetime
from pathlib import Path
from typing import Any

import torchvex
from torchvex.io.dicom.discovery import library, load

_DESCRIPTION = f"Denoised by torchvex {torchvex.__version__}; not for diagnosis"
_PRIVATE_GROUP, _CREATOR, _RECORD = 0x0099, "torchvex", 0x01  # where the whole record is
_MARK = "denoised"
_LONGEST_DESCRIPTION = 64
_OF_A_SET = ("SeriesInstanceUID", "ConcatenationUID", "SOPInstanceUIDOfConcatenationSource")
_ENHANCED_MR = "1.2.840.10008.5.1.4.1.1.4.1"
_OF_ORIGINAL_MR = (
    "PulseSequenceName",
    "MRAcquisitionType",
    "EchoPulseSequence",
    "MultipleSpinEcho",
    "MultiPlanarExcitation",
    "PhaseContrast",
    "VelocityEncodingAcquisitionSequence",
    "TimeOfFlightContrast",
    "SteadyStatePulseSequence",
    "EchoPlanarPulseSequence",
    "SaturationRecovery",
    "SpectrallySelectedSuppression",
    "OversamplingPhase",
    "GeometryOfKSpaceTraversal",
    "RectilinearPhaseEncodeReordering",
    "SegmentedKSpaceTraversal",
    "CoverageOfKSpace",
    "NumberOfKSpaceTrajectories",
    "BulkMotionCompensationTechnique",
    "BulkMotionSignalSource",
)
_VOID = ("DigitalSignaturesSequence", "MACParametersSequence", "InstanceCreatorUID")


def _item(**values: Any) -> Any:
    item = library().Dataset()
    item.update(values)
    return item


def _code(value: str, meaning: str) -> Any:
    """Of DICOM's own scheme."""
    return _item(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)


def _reference(dataset: Any, **more: Any) -> Any:
    return _item(
        ReferencedSOPClassUID=dataset.get("SOPClassUID"),
        ReferencedSOPInstanceUID=dataset.get("SOPInstanceUID"),
        **more,
    )


def _derivation(dataset: Any, **which_frame: int) -> dict[str, Any]:
    purpose = _code("121322", "Source image for image processing operation")
    source = _reference(
        dataset, PurposeOfReferenceCodeSequence=[purpose], SpatialLocationsPreserved="YES", **which_frame
    )
    return {
        "DerivationDescription": _DESCRIPTION,
        "DerivationCodeSequence": [_code("113087", "Smoothing")],
        "SourceImageSequence": [source],
    }


def _as_derived(stated: Any) -> list[str]:
    others = [] if isinstance(stated, str) else list(stated or ())[1:]
    return ["DERIVED", *(others or ["SECONDARY"])]


def _refer_by_frame(dataset: Any) -> None:
    """An enhanced file refers to its source in each frame's groups, and lists it once as evidence."""
    shared = dataset.get("SharedFunctionalGroupsSequence", [])
    for groups in (*shared, *dataset.PerFrameFunctionalGroupsSequence):
        groups.pop("DerivationImageSequence", None)
        for item in (item for group in groups if group.VR == "SQ" for item in group.value):
            if "FrameType" in item:
                item.FrameType = _as_derived(item.FrameType)
    for number, groups in enumerate(dataset.PerFrameFunctionalGroupsSequence, 1):
        groups.DerivationImageSequence = [_item(**_derivation(dataset, ReferencedFrameNumber=number))]
    series = _item(
        SeriesInstanceUID=dataset.get("SeriesInstanceUID"), ReferencedSOPSequence=[_reference(dataset)]
    )
    study = _item(StudyInstanceUID=dataset.get("StudyInstanceUID"), ReferencedSeriesSequence=[series])
    dataset.SourceImageEvidenceSequence = [study]


def _set_acquisition_aside(dataset: Any) -> None:
    """Move what only an original enhanced MR image may have into the list of its original attributes."""
    found = [keyword for keyword in _OF_ORIGINAL_MR if keyword in dataset]
    if dataset.get("SOPClassUID") != _ENHANCED_MR or not found:
        return
    former = _item(**{keyword: dataset.get(keyword) for keyword in found})
    for keyword in found:
        del dataset[keyword]
    change = _item(
        ModifiedAttributesSequence=[former],
        AttributeModificationDateTime=f"{datetime.now():%Y%m%d%H%M%S}",
        ModifyingSystem=_CREATOR,
        SourceOfPreviousValues="",
        ReasonForTheAttributeModification="CONVERT",
    )
    dataset.OriginalAttributesSequence = [*dataset.get("OriginalAttributesSequence", []), change]


def _renew_identifiers(dataset: Any, run: str) -> None:
    new_uid = library(".uid").generate_uid
    for keyword in _OF_A_SET:
        if keyword in dataset or keyword == "SeriesInstanceUID":
            setattr(dataset, keyword, new_uid(entropy_srcs=[run, str(dataset.get(keyword))]))
    dataset.SOPInstanceUID = new_uid()
    now = datetime.now()
    dataset.InstanceCreationDate = f"{now:%Y%m%d}"
    dataset.InstanceCreationTime = f"{now:%H%M%S}"


def derive(dataset: Any, run: str, record: str | None) -> None:
    """In place. Files of one series stay in one, if `run` is the same."""
    if "PerFrameFunctionalGroupsSequence" in dataset:
        _refer_by_frame(dataset)
    else:
        dataset.update(_derivation(dataset))
    _set_acquisition_aside(dataset)
    dataset.ImageType = _as_derived(dataset.get("ImageType"))
    stated = dataset.get("SeriesDescription") or ""
    text = stated if isinstance(stated, str) else "\\".join(stated)  # pydicom splits it at each backslash
    described = text[: _LONGEST_DESCRIPTION - len(_MARK) - 1]
    dataset.SeriesDescription = f"{described} {_MARK}".strip()
    for keyword in _VOID:
        dataset.pop(keyword, None)
    _renew_identifiers(dataset, run)
    if record:
        dataset.private_block(_PRIVATE_GROUP, _CREATOR, create=True).add_new(_RECORD, "UT", record)


def read_record(path: Path) -> str | None:
    dataset = load(path, with_pixels=False)
    if _CREATOR not in dataset.private_creators(_PRIVATE_GROUP):
        return None
    value = dataset.private_block(_PRIVATE_GROUP, _CREATOR)[_RECORD].value
    return value.decode() if isinstance(value, bytes) else value  # some encodings do not name its type
