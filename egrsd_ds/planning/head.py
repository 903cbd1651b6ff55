"""The head's working memory, which stays under its budget when the tile is small."""

from typing import Any

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.head.tiles import choose_layer_tile, choose_tile, workspace_bytes
from egrsd_ds.planning.parts import FP32


def tile_bytes(settings: TrainSettings, config: Any, device: str, tokens: int) -> float:
    """While it scores so many tokens."""
    budget, width = settings.model.head_memory_mb, config.hidden_size
    divergence = settings.method.spec.teacher_output == "distribution" or settings.needs_base
    tile = choose_tile(device, budget, **_shape(config, tokens), divergence=divergence)
    row = 6 * width + 3 * tile.columns  # as counted in `head.tiles`
    if divergence:
        row += tile.columns + 2 * config.vocab_size
    return min(FP32 * tile.rows * row, workspace_bytes(device, budget))


def layer_tile_bytes(settings: TrainSettings, config: Any, device: str, tokens: int) -> float:
    """While it gives a trainable output matrix its gradient."""
    budget, width = settings.model.head_memory_mb, config.hidden_size
    tile = choose_layer_tile(device, budget, **_shape(config, tokens), row_width=0)
    entries = tile.rows * (6 * tile.columns + 2 * width) + 3 * tile.columns * width
    return min(FP32 * entries, workspace_bytes(device, budget))


def _shape(config: Any, tokens: int) -> dict[str, int]:
    sizes = {"vocabulary": config.vocab_size, "hidden_size": config.hidden_size}
    return sizes | {"tokens": tokens, "itemsize": FP32}
