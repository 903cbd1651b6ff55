"""Turns a cell's --epochs into the steps that its training would count."""

from collections.abc import Iterable, Mapping
from typing import Any

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import Unreachable
from egrsd_ds.terminal import quiet_libraries
from egrsd_ds.training.inputs import fields_needed, read_problems
from egrsd_ds.training.prompt_builder import fitting_problems


class EpochCounter:
    """`records` are those of the cells that were started. A `preview` may lack the tokenizer."""

    def __init__(self, records: Iterable[Mapping[str, Any]] = (), *, preview: bool = False) -> None:
        # Earlier releases counted the overlong rows too, and their cells must keep their steps.
        self._earlier = [record["settings"] for record in records if "inputs" not in record]
        self._preview = preview
        self._counts: dict[object, tuple[int, int]] = {}

    def in_steps(self, settings: TrainSettings) -> TrainSettings:
        method = settings.method
        key = (
            *(settings.data, fields_needed(settings), settings.grading, settings.model),
            *(settings.prompts, settings.teacher_prompts, method.spec.context),
            *(method.teacher_model, settings.batch.max_length, settings.sampling.force_answer),
            *(settings.episodes, method.teachers, method.teacher_column),
        )
        if key not in self._counts:
            self._counts[key] = self._rows(settings)
        over_all, counted = map(settings.in_steps, self._counts[key])
        now, names = over_all.flat(), ("dataset", "batch_size", "max_steps")
        was_started = any(all(old.get(n) == now[n] for n in names) for old in self._earlier)
        return over_all if was_started else counted

    def _rows(self, settings: TrainSettings) -> tuple[int, int]:
        """How many are read, and how many of them fit the window."""
        problems = read_problems(settings, settings.data).problems
        quiet_libraries()
        try:
            return len(problems), len(fitting_problems(settings, problems))
        except Unreachable:
            if not self._preview:
                raise
            return len(problems), len(problems)
