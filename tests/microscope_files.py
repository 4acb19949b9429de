"""Small files in the makers' formats. No library writes LIF or LSM, so those are put together here."""

import struct
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import tifffile
from pylibCZIrw import czi


def write_czi(path, x, names=(), steps=(2.0, 0.5, 0.5), compression=None):
    """``(scenes, T, Z, C, H, W)``, or with RGB last."""
    with czi.create_czi(str(path), compression_options=compression) as file:
        for index in np.ndindex(x.shape[:4]):
            plane = x[index][..., None] if x.ndim == 6 else x[index][..., ::-1]
            place = dict(zip("TZC", index[1:], strict=True))
            file.write(np.ascontiguousarray(plane), (100 * index[0], 7), place, scene=index[0])
        sizes = {f"scale_{axis}": 1e-6 * step for axis, step in zip("zyx", steps, strict=True)}
        file.write_metadata(channel_names=dict(enumerate(names)), **sizes)


def _lif_element(name, x, block):
    numbers = {10: "", 4: "s", 3: "m", None: "", 2: "m", 1: "m"}
    steps = {10: 1, 4: 3, 3: 2e-6, 2: 5e-7, 1: 5e-7}
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{length}" Origin="0" Unit="{unit}" '
        f'Length="{steps[number] * (length - 1)}" BytesInc="{stride}" BitInc="0"/>'
        for (number, unit), length, stride in zip(numbers.items(), x.shape, x.strides, strict=True)
        if number and length > 1
    )
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="{8 * x.itemsize}" Min="0" Max="255" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="{colour}" IsLUTInverted="0" '
        f'BytesInc="{index * x.strides[3]}" BitInc="0"/>'
        for index, colour in enumerate(["Green", "Red"][: x.shape[3]])
    )
    return (
        f'<Element Name={quoteattr(name)} UniqueID="{block}"><Data><Image><ImageDescription>'
        f"<Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{x.nbytes}" MemoryBlockID="{block}"/><Children/></Element>'
    )


def write_lif(path, images):
    """Each is ``(tiles, T, Z, C, H, W)``, under its name."""
    elements = "".join(_lif_element(name, x, f"B{n}") for n, (name, x) in enumerate(images.items()))
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all" UniqueID="0"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    ).encode("utf-16-le")
    content = struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml
    for n, x in enumerate(images.values()):
        content += struct.pack("<IIBQBI", 0x70, 18, 0x2A, x.nbytes, 0x2A, 2) + f"B{n}".encode("utf-16-le")
        content += x.tobytes()
    Path(path).write_bytes(content)


def write_lsm(path, x):
    """``(T, Z, 3, H, W)``. Each plane is followed by its thumbnail."""
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    stated = {"MagicNumber": 67127628, "StructureSize": info.nbytes, "ScanType": 6, "TimeIntervall": 3}
    stated |= dict(
        zip([f"Dimension{axis}" for axis in ("Time", "Z", "Channels", "Y", "X")], x.shape, strict=True)
    )
    for key, value in (stated | {"VoxelSizeX": 5e-7, "VoxelSizeY": 5e-7, "VoxelSizeZ": 2e-6}).items():
        info[key] = value
    planar = {"planarconfig": "separate", "photometric": "minisblack", "metadata": None}
    with tifffile.TiffWriter(path) as file:
        for number, plane in enumerate(x.reshape(-1, *x.shape[2:])):
            tags = [] if number else [(34412, "B", info.nbytes, info.tobytes())]
            file.write(plane, extratags=tags, **planar)
            file.write(np.uint8(plane[:, :8, :8]), subfiletype=1, **planar)


def _nd2_entry(name, value):
    """One entry of an ND2's binary metadata: its type, its name, and its value."""
    label = f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        entries = b"".join(_nd2_entry(*item) for item in value.items())
        sizes = struct.pack("<IQ", len(value), 14 + len(label) + len(entries))
        return bytes([11, len(name) + 1]) + label + sizes + entries + bytes(8 * len(value))
    if isinstance(value, str):
        return bytes([8, len(name) + 1]) + label + f"{value}\0".encode("utf-16-le")
    kind, layout = {bool: (1, "?"), int: (3, "<I"), float: (6, "<d")}[type(value)]
    return bytes([kind, len(name) + 1]) + label + struct.pack(layout, value)


def _nd2_chunk(name, body, room=4072):
    return struct.pack("<IIQ", 0x0ABECEDA, room, len(body)) + name.encode().ljust(room, b"\0") + body


def write_nd2(path, frames, period=100.0):
    """`frames` is ``(T, H, W, samples)`` in bytes, as they lie in the file. It holds no frame's time."""
    count, height, width, samples = frames.shape
    sizes = {"uiWidth": width, "uiWidthBytes": width * samples, "uiHeight": height, "uiComp": samples}
    attributes = sizes | {"uiBpcInMemory": 8, "uiBpcSignificant": 8, "uiSequenceCount": count}
    plane = {
        "uiCompCount": samples,
        "sDescription": "a",
        "uiModalityMask": 2,
        "pFluorescentProbe": {"m_sName": "b"},
    }
    planes = {"uiCount": 1, "uiCompCount": samples, "sPlaneNew": {"a0": plane}}
    loop = {"uiCount": count, "dStart": 0.0, "dDuration": 0.0, "dPeriod": period}
    loop |= {f"d{kind}PeriodDiff": period for kind in ("Avg", "Min", "Max")}
    chunks = {
        "ImageAttributesLV!": _nd2_entry("SLxImageAttributes", attributes),
        "ImageMetadataSeqLV|0!": _nd2_entry(
            "SLxPictureMetadata", {"bCalibrated": True, "dCalibration": 0.5, "sPicturePlanes": planes}
        ),
        "ImageMetadataLV!": _nd2_entry("SLxExperiment", {"eType": 1, "uLoopPars": loop}),
        **{f"ImageDataSeq|{index}!": bytes(8) + frame.tobytes() for index, frame in enumerate(frames)},
    }
    content = _nd2_chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
    directory = b""
    for name, body in chunks.items():
        directory += name.encode() + struct.pack("<QQ", len(content), len(body))
        content += _nd2_chunk(name, body)
    directory += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    Path(path).write_bytes(content + _nd2_chunk("ND2 FILEMAP SIGNATURE NAME 0001!", directory, 32))
