"""BSDS500 (Arbeláez, Maire, Fowlkes and Malik; for non-commercial research and education)."""

from pathlib import Path

URL = "https://www2.eecs.berkeley.edu/Research/Projects/CS/vision/grouping/BSR/BSR_bsds500.tgz"
MD5 = "0b17383ff0b21fe43d2f28e624203169"

# The rest of the `val` folder is BSD68, the standard test set, which must never steer a fit.
_VALIDATION = """
8023 37073 38082 38092 41033 41069 42012 42049 43074 45096 54082 55073 58060 62096 65033 66053
69015 69020 69040 76053 78004 85048 86000 86016 86068 87046 89072 97033 156065 361010 376043 385039
""".split()  # noqa: SIM905


def find(root: Path) -> Path | None:
    """Return the folder with BSDS500's three splits, if `root` is it or one of its usual parents."""
    for inner in (
        "",
        "images",
        "data/images",
        "BSDS500/images",
        "BSDS500/data/images",
        "BSR/BSDS500/data/images",
    ):
        if (root / inner / "val" / f"{_VALIDATION[0]}.jpg").exists():
            return root / inner
    return None


def split(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return the 400 training images and the 32 validation images."""
    train = sorted([*folder.glob("train/*.jpg"), *folder.glob("test/*.jpg")])
    return train, [path for name in _VALIDATION if (path := folder / "val" / f"{name}.jpg").exists()]


def download(root: Path) -> None:
    from torchvision.datasets.utils import download_and_extract_archive

    try:
        download_and_extract_archive(URL, root, md5=MD5)
    except (OSError, RuntimeError) as error:
        raise OSError(
            f"could not get BSDS500 with checksum {MD5} ({error}); unpack {URL} yourself and pass --data.root"
        ) from None
