"""Finds recipes, by name or by path, and unfolds what they extend."""

import functools
from pathlib import Path
from typing import Any

from egrsd_ds.config.documents import read_yaml
from egrsd_ds.errors import UserError, nearest

Layer = tuple[str, dict[str, Any]]  # where the values come from, and the values


@functools.cache
def named_recipes() -> dict[str, dict[str, Any]]:
    """The shipped recipes by name. Those that start with a dot only serve as parents."""
    shipped = read_yaml(Path(__file__).with_name("recipes.yaml"))
    return {name.replace("_", "-"): values for name, values in shipped.items()}


def is_ours(name: str) -> bool:
    """Whether a shipped recipe is this project's own, and no row of the paper."""
    return any(source == "recipe .ours" for source, _ in recipe_layers(name))


def recipe_layers(
    recipe: str | Path, folder: Path = Path(), seen: tuple[str, ...] = ()
) -> list[Layer]:
    """A recipe's ancestors and then the recipe itself. Paths in `extends` start at its folder."""
    name, path = str(recipe).lower().replace("_", "-"), folder / Path(recipe).expanduser()
    if name in named_recipes():
        source, identity, values = f"recipe {name}", name, dict(named_recipes()[name])
    elif path.is_file():
        source, identity, values = str(path), str(path.resolve()), read_yaml(path)
    else:
        listed = [name for name in named_recipes() if not name.startswith(".")]
        raise UserError(
            f"There is no recipe or file {recipe!r}.{nearest(name, listed)} "
            "`egrsd recipes` lists the names."
        )
    if identity in seen:
        raise UserError(f"{source} extends itself.")
    parents = values.pop("extends", None) or []
    layers = []
    for parent in parents if isinstance(parents, list) else [parents]:
        layers += recipe_layers(str(parent), path.parent, (*seen, identity))
    return [*layers, (source, values)]
