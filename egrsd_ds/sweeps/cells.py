"""Unfolds a grid into cells, each with settings that are known to be valid."""

import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from egrsd_ds.comparison.configuration import shown
from egrsd_ds.config.fields import flag
from egrsd_ds.config.layers import merge
from egrsd_ds.config.methods import unread
from egrsd_ds.config.resolve import resolve_training, training_layers
from egrsd_ds.config.saved_runs import ADAPTER_SHAPE, is_full
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.config.sweeps import Sweep
from egrsd_ds.errors import UserError
from egrsd_ds.sweeps.epochs import EpochCounter
from egrsd_ds.tools.opening import with_own_reward

logger = logging.getLogger(__name__)

MAX_POINTS = 10_000


@dataclass(frozen=True)
class Cell:
    """One training run."""

    values: Mapping[str, Any]  # the swept settings that its method reads
    settings: TrainSettings
    steps: tuple[int, ...]  # the checkpoints to evaluate
    points: list[Mapping[str, Any]] = field(default_factory=list)  # of the grid, which it serves

    @property
    def label(self) -> str:
        return described(self.values) or self.settings.method.method


def described(values: Mapping[str, Any]) -> str:
    return " ".join(f"{name}={shown(value)}" for name, value in values.items())


def unfold(sweep: Sweep, count: EpochCounter | None = None) -> list[Cell]:
    """A cell leaves out what its method does not read, and cells that are then alike are one.

    A value that no cell reads is refused.
    """
    if (size := math.prod(map(len, sweep.grid.values()))) > MAX_POINTS:
        raise UserError(f"The grid has {size:,} points, over the limit of {MAX_POINTS:,}.")
    count = count or EpochCounter()
    cells: dict[str, Cell] = {}
    read: set[tuple[str, Any]] = set()
    left_out: dict[tuple[str, Any], str] = {}
    for values in itertools.product(*sweep.grid.values()):
        point = dict(zip(sweep.grid, values, strict=True))
        given = {**sweep.fixed, **point}
        try:
            recipe = given.pop("recipe", None)
            reasons = _unread_by_method(recipe, given)
            settings = with_own_reward(resolve_training(recipe, **_without(given, reasons)))
            if settings.optimizer.epochs:
                settings = count.in_steps(settings)
            steps = _steps(sweep.settings.checkpoints, settings)
        except UserError as error:
            raise UserError(f"The cell {described(point)}: {error}" if point else error) from None
        read |= set(_without(given, reasons).items())
        left_out |= {(name, given[name]): reason for name, reason in reasons.items()}
        cell = Cell(_without(point, reasons), settings, steps)
        cells.setdefault(settings.to_yaml(), cell).points.append(point)
    for (name, value), reason in left_out.items():
        if (name, value) not in read:
            raise UserError(f"No cell would use {flag(name)} {shown(value)}: {reason}.")
    if left_out:
        names = ", ".join(dict.fromkeys(flag(name) for name, _ in left_out))
        logger.info("Left out of the cells whose method does not read it: %s.", names)
    return list(cells.values())


def _without(values: Mapping[str, Any], names: Mapping[str, str]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name not in names}


def _unread_by_method(recipe: str | None, given: Mapping[str, Any]) -> dict[str, str]:
    declared = TrainSettings.declared()
    choosing = {name: given[name] for name in ("model", "method") if name in given}
    inherited = merge(training_layers(recipe, choosing), declared).values
    if "window" in given and "method" not in given and inherited.get("method", "egrsd") == "egrsd":
        choosing["window"] = given["window"]
        inherited = merge(training_layers(recipe, choosing), declared).values
    values = inherited | dict(given)
    idle = ADAPTER_SHAPE if is_full(values) else ()
    reasons = unread(values) | dict.fromkeys(idle, "--tuning full trains no adapter")
    return {name: why for name, why in reasons.items() if name in given}


def _steps(wanted: Sequence[str], settings: TrainSettings) -> tuple[int, ...]:
    loop, last = settings.loop, settings.optimizer.max_steps
    saved = [*(range(loop.save_steps, last, loop.save_steps) if loop.save_steps else ()), last]
    saved = saved[-(loop.keep_checkpoints or len(saved)) :]
    named = {"all": saved, "last": [last]}
    steps = {step for word in wanted for step in named.get(word) or [int(word)]}
    steps.discard(0)  # the untrained model is evaluated in any case
    for step in steps - set(saved):
        raise UserError(
            f"--checkpoints {step} would not exist: the run keeps the steps "
            f"{', '.join(map(str, saved[:12]))}{', ...' if len(saved) > 12 else ''}. Change "
            "--save-steps, --max-steps or --keep-checkpoints."
        )
    return tuple(sorted(steps or [last]))
