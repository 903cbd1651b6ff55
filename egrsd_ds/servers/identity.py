"""What the name under which a server loaded its model says about that model."""

import os
from contextlib import suppress
from pathlib import Path

from egrsd_ds.config.documents import read_json
from egrsd_ds.errors import UserError

_SHAPE = (
    *("architectures", "hidden_size", "intermediate_size", "num_hidden_layers", "vocab_size"),
    *("num_attention_heads", "num_key_value_heads", "n_embd", "n_layer", "text_config"),
)


def is_named(root: str, model: str) -> bool:
    """Whether a server's `root` is this folder or hub id, or a download that is named after it."""
    if root == model or os.path.realpath(root) == os.path.realpath(model):
        return True
    if Path(model).is_dir():  # two folders that are both called `model` have nothing in common
        return False
    cached = "models--" + model.replace("/", "--")
    return cached in Path(root).parts or Path(root).name.lower() == Path(model).name.lower()


def may_have_shape_of(root: str, model: str) -> bool:
    """Whether weights that were trained from `model` can be loaded over those of `root`."""
    with suppress(UserError):
        theirs, ours = (read_json(Path(name, "config.json")) for name in (root, model))
        return all(theirs.get(key) == ours.get(key) for key in _SHAPE)
    return is_named(root, model)
