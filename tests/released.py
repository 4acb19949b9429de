"""A record of what a release offers and computes. `python tests/released.py FOLDER` writes it."""

import argparse
import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import safetensors.torch
import torch

import torchvex as vx
from torchvex import cli

MODULES = ["torchvex", "torchvex.parts", "torchvex.metrics", "torchvex.training", "torchvex.fem"]


def arguments(function):
    """[name, kind, default] of each argument that is not private."""
    return [
        [argument.name, argument.kind.name, repr(argument.default)]
        for argument in inspect.signature(function).parameters.values()
        if not argument.name.startswith("_")
    ]


def members(cls):
    """The public methods, properties and fields that torchvex itself gives a class."""
    found = {}
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith("torchvex"):
            continue
        for name, member in vars(base).items():
            if name.startswith("_") and name not in ("__init__", "__call__"):
                continue
            if isinstance(member, property):
                found[name] = []
            elif callable(getattr(cls, name)):
                found[name] = arguments(getattr(cls, name))
    if dataclasses.is_dataclass(cls):
        found |= {field.name: [] for field in dataclasses.fields(cls) if not field.name.startswith("_")}
    return found


def signatures():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(thing):
                found |= {f"{path}.{member}": listed for member, listed in members(thing).items()}
            else:
                found[path] = arguments(thing)
    return found


def flags():
    """Each command's flags and positional arguments. Those of `fit` are the keys of its stored config."""
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {spelling}": {
            "count": action.nargs,
            "required": action.required,
            "default": str(action.default),
            "choices": action.choices or [],
        }
        for command, parser in commands.choices.items()
        for action in parser._actions
        for spelling in action.option_strings or [action.dest]
    }


def new(name):
    torch.manual_seed(0)  # VexNet starts from random matrices
    return vx.create_model(name)


def shapes(model):
    return {key: list(value.shape) for key, value in model.state_dict().items()}


def made_up_state(shapes):
    """A state dict with a different value in every place, so that keys cannot be swapped unnoticed."""
    return {
        key: 0.1 * (torch.arange(torch.Size(shape).numel()) ** 2 % 97 + index + 1.0).sin().view(shape)
        for index, (key, shape) in enumerate(shapes.items())
    }


@torch.no_grad()
def output(model):
    x = 0.5 + 0.15 * (torch.arange(3 * 9 * 10) ** 2 % 101.0).sin().view(1, 3, 9, 10)
    return model(x, 0.08)


def record(folder):
    """`results` has the outputs, and the small state dicts. A VexNet's is its shipped file."""
    layouts, results = {}, {}
    for name in vx.list_models():
        model, shipped = new(name), vx.create_model(name, pretrained=True)
        layouts[name] = shapes(model)
        results[f"{name} new"] = output(model)
        results[f"{name} shipped"] = output(shipped)
        if not name.startswith("vexnet"):
            results[f"{name} shipped state"] = torch.stack(list(shipped.state_dict().values()))
            layouts[f"{name} shipped"] = shapes(shipped)
        model.load_state_dict(made_up_state(layouts[name]))
        results[f"{name} loaded"] = output(model)
    results["hybrid deblur"] = output(vx.create_model("hybrid", pretrained="deblur"))
    folder.mkdir(exist_ok=True)
    safetensors.torch.save_file(results, folder / "results.safetensors")
    for name, table in {"signatures": signatures(), "flags": flags(), "state-dicts": layouts}.items():
        rows = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        (folder / f"{name}.json").write_text(f"{{\n{rows}\n}}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
