"""Floors on the research data sets, so that a change cannot quietly spoil the shipped weights."""

import json

import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "images", "floor"),
    [
        ("dmttv", "BSD68", 28.0),
        ("hybrid", "BSD68", 27.8),
        ("nonstandard", "BSD68", 27.65),
        ("kirchhoff", "BSD68", 27.65),
        ("pq-laplace", "BSD68", 27.5),
        ("vexnet", "BSD68", 29.05),
        ("vexnet-small", "BSD68", 28.92),
        ("vexnet3", "Set12", 30.6),
        ("vexnet-color", "CBSD68", 31.24),
    ],
)
def test_psnr_at_sigma_25(cli, data, name, images, floor):
    assert json.loads(cli("evaluate", name, "--data", data / images, "--json")[1])[0]["psnr"] >= floor
