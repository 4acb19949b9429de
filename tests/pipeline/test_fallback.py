"""A result that fails its check is replaced by a weaker one."""

import dask.array
import numpy as np
import pytest
from pictures import cells, denoised, gain, rmse

from torchvex.noise.select import selection


@pytest.fixture
def overconfident(monkeypatch):
    """Recognition takes whatever it is offered, so that only the check can stop it."""
    monkeypatch.setattr(selection, "_threshold", lambda found, stronger: -np.inf)


def lattice(side):
    rows, columns = np.indices((side, side))
    waves = [(1.9, 0.4), (0.5, 1.6), (1.1, -1.3), (2.4, 1.0), (0.9, 2.3), (1.5, -2.2)]
    return 100 + 3 * sum(np.sin(down * rows + across * columns) for down, across in waves)


@pytest.mark.parametrize(
    ("form", "options"), [(np.asarray, {}), (np.asarray, {"tile": 96}), (dask.array.asarray, {})]
)
def test_a_lattice_that_was_taken_for_noise_comes_back(random, overconfident, form, options):
    clean = lattice(128)
    x = random.normal(clean, 1)
    result, said = denoised(form(x), **options)
    assert rmse(np.asarray(result), clean) < 1.05 * rmse(x, clean)
    assert "what was left in may be" in said


def test_a_named_kind_of_noise_is_not_overruled(random):
    clean = lattice(128)
    result, said = denoised(random.normal(clean, 1), noise="correlated")
    assert rmse(result, clean) > 2
    assert "regular pattern" in said


def test_a_good_result_stays(random, overconfident):
    clean = 100 * cells(128, 128)
    x = random.normal(clean, 10)
    assert gain(denoised(x)[0], x, clean) > 8
