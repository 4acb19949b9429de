"""A fit says how well it knows its parameters, and is right about that."""

import lightning
import pytest
import torch
from helpers import scene
from torch.utils.data import DataLoader

import torchvex as vx
from torchvex.models.intervals import attached_to
from torchvex.training import Denoiser, Images

TRUTH = {"k": 0.05, "alpha": 6.0, "beta": 2.0}
SMALL = {"steps": 2, "scale_max": 2.0, "frozen": ["scale_min", "scale_max", "tau", "contrast"]}
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


@torch.no_grad()
def targets(count=16, error=0.005, side=24, seed=0, options=SMALL):
    """Noisy images, the true model's results for them with an error of preprocessing, and σ."""
    clean = torch.stack([scene(side, side, seed=seed * count + index) for index in range(count)])
    noisy = clean + 0.1 * torch.randn_like(clean)
    results = vx.create_model("dmttv", **options, **TRUTH)(noisy, 0.1)
    return noisy, results + error * torch.randn_like(results), torch.full((count,), 0.1)


def fitted_to(batch, options=SMALL, iterations=40, **start):
    module = Denoiser("dmttv", options | start, loss="mse")
    learned = [one for one in module.parameters() if one.requires_grad]
    optimizer = torch.optim.LBFGS(learned, max_iter=iterations, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = (module(batch[0], batch[2]) - batch[1]).square().mean().log()
        value.backward()
        return value

    optimizer.step(loss)
    return module


@pytest.mark.slow
def test_intervals_cover_the_truth_and_are_no_wider_than_they_need_be():
    rows = {name: [] for name in TRUTH}
    for seed in range(30):
        batch = targets(seed=seed)
        found = fitted_to(batch, iterations=20).intervals([batch])
        for name in TRUTH:
            rows[name].append(found.of(name))
    covered = sum(row.low < TRUTH[name] < row.high for name, own in rows.items() for row in own)
    assert covered >= 80  # of 90; 85.5 are expected
    for own in rows.values():
        scatter = torch.tensor([row.value for row in own]).log().std()
        half_width = torch.tensor([row.high / row.low for row in own]).log().median() / 2
        assert 1.4 < half_width / scatter < 3.2  # Student's 2.13, within what 30 fits can show


def test_known_values_are_recovered():
    options = {"steps": 2, "frozen": ["tau", "contrast"]}
    batch = targets(8, error=1e-5, side=32, options=options)
    model = fitted_to(batch, options, 80, k=0.2, alpha=2.0, beta=0.7, scale_min=0.6, scale_max=3.0).model
    for name, value in (TRUTH | {"scale_min": 1, "scale_max": 4}).items():
        assert model.describe()[name][0].item() == pytest.approx(value, rel=0.05)


def test_a_fit_that_has_not_converged_gets_intervals_that_reach_the_truth():
    module = Denoiser("dmttv", SMALL | {"k": 0.08, "alpha": 4.0}, loss="mse")
    before = {key: value.clone() for key, value in module.state_dict().items()}
    found = module.intervals([targets(error=0.001)])
    for name, value in TRUTH.items():
        assert found.of(name).low < value < found.of(name).high
    assert all(torch.equal(value, before[key]) for key, value in module.state_dict().items())


def test_both_ends_of_a_closed_scale_range_get_room_on_both_sides():
    model = vx.create_model("dmttv", pretrained=True, frozen=["k", "alpha", "beta", "tau", "contrast"])
    model.exponents[0].scale_max = model.exponents[0].scale_min().item() + 1e-4
    clean = torch.stack([scene(32, 32, seed=seed) for seed in range(16)])
    found = Denoiser(model).intervals([(clean + 0.1 * torch.randn_like(clean), clean, 0.1)])
    for row in (found.of("scale_min"), found.of("scale_max")):
        assert row.low < row.value - 0.02 < row.value + 0.02 < row.high


def test_what_the_data_cannot_tell_apart_is_marked():
    # At a constant p, only the product of τ and a power of the contrast has an effect.
    batch = targets()
    options = {"steps": 1, "exponent": 1.5, "frozen": ["p"]}
    found = fitted_to(batch, options).intervals([batch])
    assert [(row.name, row.is_determined) for row in found.rows] == [("contrast", False), ("tau", False)]
    assert "not determined" in str(found)
    one = fitted_to(batch, options | {"frozen": ["p", "contrast"]}).intervals([batch])
    assert [(row.name, row.is_determined) for row in one.rows] == [("tau", True)]


@pytest.mark.parametrize("shape", [(1, 1, 70, 90), (2, 2, 12, 24, 24)], ids=["one image", "volumes"])
def test_few_noisy_images_are_cut_into_patches(shape):
    module = Denoiser("heat", {"steps": 1, "channels": shape[1]})
    found = module.intervals([{"noisy": torch.randn(shape).cumsum(-1) / 20 + 0.1 * torch.randn(shape)}])
    assert f"patches of {shape[0]} image" in found.sample
    assert len(found.rows) == shape[1]
    assert all(row.low < row.value < row.high for row in found.rows)


@pytest.mark.parametrize("data", ["loader", "images"])
def test_after_a_fit_it_needs_no_data_and_is_saved_until_a_value_changes(data, tmp_path):
    module = Denoiser("nonstandard", {"steps": 2, "tied": True})
    loader = DataLoader(list(zip(*targets(), strict=True)), batch_size=4)
    source = loader if data == "loader" else Images(generated=14, crop=(24, 24))
    lightning.Trainer(max_steps=3, limit_val_batches=0, **QUIET).fit(module, source)
    found = module.intervals()
    assert found.of("tau").steps == (0, 1)
    assert "courant" not in str(found)
    path = tmp_path / "m.safetensors"
    vx.save(module.model, path)
    assert attached_to(vx.load(path)) == found
    module.model.exponents[0].k = 0.3
    vx.save(module.model, path)
    assert attached_to(vx.load(path)) is None


def test_the_commands_print_the_same_table(cli):
    words = "--data.generated", 2, "--data.crop", "[24, 24]", "--trainer.max_steps", 2, "--verdict", "false"
    status, out, _ = cli("fit", "--config", "heat", "--model.options.steps", 1, *words)
    table = out[out.index("parameter  steps") : out.index("val_")]
    assert (status, "95 % interval" in table) == (0, True)
    assert table in cli("inspect", "runs/heat/model.safetensors")[1]


@pytest.mark.parametrize(
    ("module", "data", "message"),
    [
        (lambda: Denoiser("vexnet-small"), [], "only physical parameters"),
        (lambda: Denoiser("hybrid"), [], "fewer steps or tied=True"),
        (Denoiser, None, "pass a loader"),
        (Denoiser, [], "no images"),
        (Denoiser, [torch.rand(1, 1, 9, 9)], "too few and too small"),
    ],
)
def test_refusals_name_a_remedy(module, data, message):
    with pytest.raises(ValueError, match=message):
        module().intervals(data)
