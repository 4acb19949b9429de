"""A result says how it was made, and a run can be resumed by that."""

import hashlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import ome_types
import pydicom
import pytest
import tifffile
from files import QUICK, SAME, noisy
from helpers import ok
from PIL import Image
from test_dicom import dicom_slice

import torchvex as vx
from torchvex import _files, io

SUFFIXES = [one.suffixes[0] for one in io.FORMATS if one.write] + [
    ".ome.tif",
    ".ome.zarr",
    ".nii.gz",
    ".fits.fz",
]
BESIDE = (".npy", ".bmp", ".mrc")  # they have no place for it


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_format_carries_the_record(cli, suffix):
    np.save("patient-name.npy", noisy(24, 28))
    first, second = Path(f"out/a{suffix}"), Path(f"out/b{suffix}")
    result = vx.denoise_file("patient-name.npy", first, model="tv")
    assert result.record["input_sha256"] == hashlib.sha256(Path("patient-name.npy").read_bytes()).hexdigest()
    assert io.read_record(first) == json.loads(json.dumps(result.record))
    assert len(os.listdir("out")) == 1 + (suffix in BESIDE)
    status, out, _ = cli("inspect", first)
    assert status == 0 and f"torchvex {vx.__version__}, using the model tv" in out and "patient" not in out
    assert "already a result of torchvex" in cli("denoise", first, "-o", second, *QUICK)[2]
    assert io.read_record(second)["input_record"] == io.read_record(first)


def test_an_ome_tiffs_record_is_a_valid_annotation(cli):
    tifffile.imwrite("a.ome.tif", noisy(24, 28), metadata={"Name": "x", "MapAnnotation": {"note": "mine"}})
    for flags in ((), ("--dtype", "float32")):
        ok(cli, "a.ome.tif", "-o", target := f"a&{len(flags)}.ome.tif", *QUICK, *flags)
        found = ome_types.from_tiff(target, validate=True)
        own, record = (reference.ref for reference in found.images[0].annotation_refs)
        assert (own.value["note"], json.loads(record.value)["model"]) == ("mine", "tv")


def test_a_file_without_a_record_is_named(cli):
    np.save("a.npy", noisy(24, 28))
    status, _, error = cli("inspect", "a.npy")
    assert status == 1 and "has no record" in error


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda: np.save("a.npy", noisy(24, 28, seed=1)) or [], "another input"),
        (lambda: ["--strength", 0.5, "--no-preserve"], "another strength and preserve"),
        (lambda: ["--model", "dmttv"], "another model"),
        (lambda: tifffile.imwrite("b.tif", noisy(24, 28)) or [], "no record"),
        (lambda: Path("b.tif").write_text("no image") and [], "no record"),
    ],
)
def test_only_a_matching_result_is_skipped(cli, change, reason):
    np.save("a.npy", noisy(24, 28))
    ok(cli, "a.npy", "-o", "b.tif", *QUICK)
    assert "1 skipped" in ok(cli, "a.npy", "-o", "b.tif", *QUICK, "--skip-existing")
    flags = change()
    before = Path("b.tif").read_bytes()
    status, _, error = cli("denoise", "a.npy", "-o", "b.tif", *QUICK, "--skip-existing", *flags)
    assert (status, reason in error, Path("b.tif").read_bytes()) == (1, True, before)


def series(folder, slices, uid="1.2.3"):
    for z in slices:
        dicom_slice(f"{folder}/{z:02}.dcm", noisy(24, 28, dtype="uint16", seed=z), [0, 0, z], series=uid)


def test_a_dicom_folder_gives_dicom_with_a_record(cli):
    series("in", range(3))
    ok(cli, "in", "-o", "out", *QUICK)
    assert sorted(os.listdir("out")) == sorted(os.listdir("in"))
    assert vx.__version__ in pydicom.dcmread("out/01.dcm").DerivationDescription
    assert '"model": "tv"' in cli("inspect", "out")[1]
    assert "removed" in cli("assess", "in", "out")[1]
    assert "1 skipped" in ok(cli, "in", "-o", "out", *QUICK, "--skip-existing")
    Path("out/02.dcm").unlink()
    assert "02.dcm is missing" in cli("denoise", "in", "-o", "out", *QUICK, "--skip-existing")[2]
    series("in", [3])
    assert "another input" in cli("denoise", "in", "-o", "out", *QUICK, "--skip-existing")[2]


def test_names_are_checked_before_any_work(cli):
    series("a", range(1, 4))
    series("b", range(3), "1.2.4")
    status, _, error = cli("denoise", "a", "b", "-o", "out", *SAME, "--overwrite")
    assert (status, "would both become" in error, Path("out").exists()) == (1, True, False)
    Path("in/sub").mkdir(parents=True)
    for name in ("in/x.npy", "in/sub/x.tif"):
        np.save("in/x.npy", noisy(24, 28)) if "npy" in name else tifffile.imwrite(name, noisy(24, 28))
    status, _, error = cli(
        "denoise", "in/x.npy", "in/sub/x.tif", "-o", "in/sub", "--format", "tif", "--overwrite"
    )
    assert status == 1 and "in/sub/x.tif" in error.replace(os.sep, "/")


def test_a_suffix_of_two_parts_is_not_doubled(cli):
    Path("in").mkdir()
    tifffile.imwrite("in/a.ome.tif", noisy(24, 28))
    ok(cli, "in", "-o", "out", "--format", "ome.tif", *SAME)
    assert os.listdir("out") == ["a.ome.tif"]


def test_an_interrupt_waits_until_a_series_is_whole(cli, monkeypatch):
    series("in", range(6))
    replace = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (replace(*paths), signal.raise_signal(signal.SIGINT)))
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    status = cli("denoise", "in", "-o", "out", *SAME)[0]
    signal.signal(signal.SIGINT, earlier)
    assert status != 0 and sorted(os.listdir("out")) == sorted(os.listdir("in"))


KILLED = """
import os, sys
from pathlib import Path
from torchvex import _files
calls, real = [], vars(os)[sys.argv[1]]
setattr(os, sys.argv[1], lambda *given: os._exit(9) if calls.append(1) or len(calls) == 3 else real(*given))
sources = sorted(Path("done").iterdir())
with _files.together([Path("out", one.name) for one in sources], overwrite=False) as temporaries:
    for source, temporary in zip(sources, temporaries):
        temporary.write_bytes(source.read_bytes())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="no such locks")
@pytest.mark.parametrize(("during", "outcome"), [("replace", "1 skipped"), ("fsync", " -> ")])
def test_the_run_after_a_kill_cleans_up_and_finishes(cli, during, outcome):
    series("in", range(6))
    ok(cli, "in", "-o", "done", *SAME)
    assert subprocess.run([sys.executable, "-c", KILLED, during]).returncode == 9
    assert sorted(os.listdir("out")) != sorted(os.listdir("in"))
    assert outcome in ok(cli, "in", "-o", "out", *SAME, "--skip-existing")
    assert sorted(os.listdir("out")) == sorted(os.listdir("in"))
    assert all(pydicom.dcmread(path).pixel_array.any() for path in Path("out").iterdir())


def test_a_write_that_still_goes_on_is_left_alone(tmp_path):
    with _files.atomic(tmp_path / "a") as temporary:
        temporary.write_text("new")
        _files.finish_killed(tmp_path)
    assert (tmp_path / "a").read_text() == "new"


def test_a_write_that_loses_something_never_replaces_its_input(cli):
    Image.fromarray(noisy(24, 28)).save("a.tif", tiffinfo={0x8769: {0x829A: 0.25}})
    before = Path("a.tif").read_bytes()
    status, _, error = cli("denoise", "a.tif", "-o", "a.tif", "--overwrite", *QUICK, "--dtype", "float32")
    assert (status, "would lose its tag ExifTag" in error, Path("a.tif").read_bytes()) == (1, True, before)
    ok(cli, "a.tif", "-o", "a.tif", "--overwrite", *QUICK)
    assert Image.open("a.tif").getexif().get_ifd(0x8769) == {0x829A: 0.25}
