"""A change of structure leaves the outputs as they are. The tolerances allow for another CPU's rounding."""

import json
import re

import frozen_cases
import numpy as np
import pytest

OUTPUTS = json.loads(frozen_cases.RECORD.read_text(encoding="utf-8"))


def without_numbers(sentences):
    return [re.sub(r"\d[\d.,e+-]*", "#", sentence) for sentence in sentences]


def check(key, found, tolerance=2e-3):
    wanted = OUTPUTS[key]
    assert without_numbers(found["text"]) == without_numbers(wanted["text"])
    assert found["size"] == pytest.approx(wanted["size"], rel=tolerance)
    differs = np.abs(np.subtract(found["values"], wanted["values"])) > tolerance * wanted["size"]
    assert differs.sum() <= found["text"][0].startswith("uint")  # an integer may round the other way


@pytest.mark.parametrize("name", frozen_cases.IMAGES)
def test_denoise(name):
    check(f"denoise: {name}", frozen_cases.denoised(name))


@pytest.mark.parametrize("name", frozen_cases.ASSESSED)
def test_assess(name):
    check(f"assess: {name}", frozen_cases.assessed(name))


@pytest.mark.parametrize("name", frozen_cases.FITS)
def test_fit(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frozen_cases.write_folders()
    found = frozen_cases.fitted(name)
    wanted = OUTPUTS[f"fit: {name}"]
    assert found["text"] == wanted["text"]
    assert found["losses"] == pytest.approx(wanted["losses"], abs=2e-3)
