"""Opening what earlier releases stored: saved models, state dicts, checkpoints and configs."""

import json
import warnings
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from torchvex.core.parameters import Value, Width
from torchvex.core.recipe import Options, Recipe
from torchvex.noise import names
from torchvex.noise.kinds import Gamma

if TYPE_CHECKING:
    from torchvex.core.unrolled import Unrolled

_STEPS_OF_A_LIST = 5  # that a list of steps ran in formats 1 and 2, whatever its length
_STORED_BY_A_FIT = "# lightning.pytorch=="
_RECIPE_KEYS = (  # a config once had them directly under `data`
    *("drawings", "noise_maps", "pairs", "cameras", "scales", "softened"),
    *("white", "by_ratio", "floor", "scenery", "scans", "repetition"),
)
COMPLETE_FROM = 3  # the first format that records every option
_SHIPPED_BOUND = 3.0  # of every Gaussian's width, in the weights that were shipped in format 1
_IS_SHIPPED = "_is_shipped"
_MTTVS = ("mttv", "dmttv", "cmttv", "mmttv", "mttv-gamma", "dmttv-3d")
_UNTIED = {"tied_exponent": False}
_POWER_LAW = _UNTIED | {"contrast": None, "eps": 0.01, "also_learn": ["eps"]}
_OF_OTHERS: dict[str, Options] = {
    "p-laplace": _POWER_LAW | {"tau": 0.04},
    "blomgren": _POWER_LAW | {"tau": 0.02},
    "igedv": _POWER_LAW | {"tau": 0.025},
    "atvdc": _POWER_LAW | {"tau": 0.04},
    "nonstandard": _UNTIED,
    "hybrid": _UNTIED,
    "pq-laplace": _UNTIED,
    "kirchhoff": _UNTIED | {"contrast": None, "fidelity": 40.0, "also_learn": ["eps"]},
}


def _of_mttv(name: str, stored: Options) -> Options:
    is_for_gamma = names.resolve(stored.get("noise", "gamma" if name == "mttv-gamma" else "white")) == Gamma()
    given = {key: value for key, value in stored.items() if value is not None}
    has_small_eps = is_for_gamma or "contrast" in given
    defaults = {
        "tau": 0.02 if is_for_gamma else 0.2,
        "eps": 0.01 if has_small_eps else 10.0,
        "fidelity": 120.0 if is_for_gamma else 0.0,
        "contrast": None,
        "also_learn": ["eps", "temperature"],
    }
    return _UNTIED | defaults | given


def with_earlier_defaults(name: str, stored: Options) -> Options:
    """Return the options that build today what the `stored` ones built in formats 1 and 2."""
    return _of_mttv(name, stored) if name in _MTTVS else _OF_OTHERS.get(name, {}) | stored


def is_earlier(checkpoint: dict[str, Any]) -> bool:
    return checkpoint.get("torchvex", {}).get("format", 0) < COMPLETE_FROM


def earlier_recipe(checkpoint: dict[str, Any]) -> Recipe | None:
    """Return the recipe of a checkpoint's model, if that has defaults which have since changed."""
    stored = checkpoint.get("hyper_parameters", {})
    name = stored.get("name")
    if name not in (*_MTTVS, *_OF_OTHERS):
        return None
    options = stored.get("options") or {}
    earlier = with_earlier_defaults(name, options)
    return Recipe(name, earlier) if is_earlier(checkpoint) or earlier == options else None


def learn_constants(model: nn.Module) -> None:
    """Make all values parameters again, as they were in the optimiser of an earlier checkpoint."""
    is_learning = any(parameter.requires_grad for parameter in model.parameters())
    for value in model.modules():
        if isinstance(value, Value):
            value.make_parameter(is_learning)


def mark_as_shipped(model: nn.Module) -> None:
    """Note that a state dict which is loaded into it comes from the weights that were shipped in its time."""
    vars(model)[_IS_SHIPPED] = True


def _match_exponents(model: "Unrolled", keys: set[str]) -> None:
    stored = {key.split(".")[1] for key in keys if key.startswith("exponents.")}
    if len(stored) <= 1 or len(model.exponents) != 1:
        return
    if model._update_every == 0 and len(stored) == model.steps:  # as the shipped `nonstandard` had them
        model._update_every = 1
    model._untie_exponent()


def _match_contrasts(model: "Unrolled", keys: set[str]) -> None:
    for path, part in list(model.named_modules()):
        has_contrast = "contrast" in dict(part.named_children())
        if has_contrast and f"{path}.eps.raw" in keys and f"{path}.contrast.raw" not in keys:
            part.contrast = None  # type: ignore[assignment]
            learn_constants(model)


def _match_bounds(model: "Unrolled", keys: set[str]) -> None:
    """Format 1 stored no bounds, so they are those of the model that it is loaded into, as that then was."""
    is_format_1 = not any(key.endswith("._extra_state") for key in keys)
    for path, width in model.named_modules():
        if is_format_1 and _IS_SHIPPED in vars(model) and isinstance(width, Width) and f"{path}.raw" in keys:
            width.high = _SHIPPED_BOUND


def match_state_dict(model: "Unrolled", all_keys: Collection[str], prefix: str, *rest: object) -> None:
    """Give a paper's model the shape that the keys of an earlier state dict show."""
    keys = {key.removeprefix(prefix) for key in all_keys if key.startswith(prefix)}
    _match_exponents(model, keys)
    _match_contrasts(model, keys)
    _match_bounds(model, keys)


def keep_stored_length(model: "Unrolled", state: dict[str, Tensor], prefix: str, *rest: object) -> None:
    """Give a list of steps the five layers that it once ran, if the state dict shows that it did."""
    start = f"{prefix}exponents."
    stored = {key.removeprefix(start).partition(".")[0] for key in state if key.startswith(start)}
    if len(stored) == len(model.exponents) or len(stored) != model._updates(_STEPS_OF_A_LIST) or not stored:
        return
    warnings.warn(
        f"this state dict is of a model that ran {_STEPS_OF_A_LIST} steps, so this one now does too; "
        f"build it with steps={_STEPS_OF_A_LIST}",
        stacklevel=1,
    )
    model._resize(_STEPS_OF_A_LIST)


def drop_stored_norm(blur: nn.Module, state: dict[str, Tensor], prefix: str, *rest: object) -> None:
    """Ignore the norm that a `Blur` once stored. It follows from the kernel."""
    state.pop(f"{prefix}norm", None)


def has_one_rate(checkpoint: dict[str, Any]) -> bool:
    """Return whether the checkpoint's fit gave physical parameters no higher rate than the others."""
    groups = [group for state in checkpoint.get("optimizer_states", []) for group in state["param_groups"]]
    return bool(groups) and all(group.get("pace", 1) == 1 for group in groups)


def add_bias_corrections(memory: dict[str, Any], betas: tuple[float, float]) -> None:
    """Complete the state of a group in SOAP. Format 1 has only the step count, from which these follow."""
    if memory and "filled" not in memory:
        memory["filled"] = [memory["mean"].new_full((), 1 - beta ** memory["step"]) for beta in betas]


def updated_config(text: str) -> str | None:
    """Return a config of ``torchvex fit`` in today's form, as YAML; or None if it has that form already."""
    import yaml  # the models need only PyTorch, NumPy and safetensors

    try:
        config = yaml.safe_load(text)
        before = json.dumps(config, default=str)
        _update_data(config.get("data") or {}, is_stored=_STORED_BY_A_FIT in text)
        if _STORED_BY_A_FIT in text and "format" not in config:
            _keep_earlier_defaults(config["model"])
    except (yaml.YAMLError, KeyError, TypeError, AttributeError):  # the parser will name what is wrong
        return None
    return None if json.dumps(config, default=str) == before else yaml.safe_dump(config)


def _update_data(data: dict[str, Any], is_stored: bool) -> None:
    recipe = {key: data.pop(key) for key in _RECIPE_KEYS if key in data}
    if recipe:
        data["recipe"] = recipe | data.get("recipe", {})
    if recipe and is_stored and data.get("noise") == "gaussian":  # that was the default, and meant no kind
        data["noise"] = None


def _keep_earlier_defaults(model: dict[str, Any]) -> None:
    is_named = not (model.get("weights") or model.get("network"))
    if is_named and (options := with_earlier_defaults(model["name"], model.get("options") or {})):
        model["options"] = options
