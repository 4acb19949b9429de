"""How a model was made, which it remembers so that it can be saved."""

from typing import Any, NamedTuple

from torch import nn

Options = dict[str, Any]  # a builder's keywords


class Recipe(NamedTuple):
    name: str | None  # in the registry; None if its class was called
    options: Options

    def write_on(self, model: nn.Module) -> None:
        vars(model)["_recipe"] = self

    @staticmethod
    def written_on(model: nn.Module) -> "Recipe | None":
        return vars(model).get("_recipe")
