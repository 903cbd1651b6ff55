"""What is left to do for each cell and for the untrained model, as `egrsd` commands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from egrsd_ds.config.eval_settings import EvalSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.contents import episode_contents, model_contents, reward_contents, short_digest
from egrsd_ds.evaluation.benchmarks import Benchmarks, benchmarks_as_started
from egrsd_ds.evaluation.protocol import describe
from egrsd_ds.evaluation.resume import is_logged, stored_identity
from egrsd_ds.sweeps.folders import Placed
from egrsd_ds.sweeps.training_data import warn_of_different_rows
from egrsd_ds.tracking.files import write_atomic

_RECIPE = "recipe.yaml"


@dataclass(frozen=True)
class Task:
    """A cell's training and evaluation or, with no cell, the untrained model's evaluation."""

    placed: Placed | None
    evaluation: EvalSettings
    eval_folder: Path  # named for the protocol, so another protocol needs no new training

    @property
    def label(self) -> str:
        return self.placed.cell.label if self.placed else f"untrained {self.evaluation.model.model}"

    @property
    def log(self) -> Path:
        return (self.placed.folder if self.placed else self.eval_folder) / "log.txt"

    @property
    def result_folders(self) -> list[Path]:
        if self.placed is None:
            return [self.eval_folder]
        return [self.eval_folder / f"checkpoint-{step}" for step in self.placed.cell.steps]

    @property
    def finished(self) -> bool:
        return all(map(is_logged, self.result_folders))

    def prepare(self, parent_run_id: str | None) -> list[list[str]]:
        """Write the task's recipes, and return the commands that finish it."""
        nested = [f"--parent-run-id={parent_run_id}"] if parent_run_id else []
        evaluate = ["eval", *_reading_and_writing(self.eval_folder)]
        if self.placed:
            self.placed.claim()
        write_atomic(self.eval_folder / _RECIPE, self.evaluation.to_yaml())
        if self.placed is None:
            return [[*evaluate, *nested, "--run-name=untrained"]]
        folder, cell = self.placed.folder, self.placed.cell
        missing = zip(cell.steps, self.result_folders, strict=True)
        steps = [str(step) for step, result in missing if not is_logged(result)]
        evaluate += [f"--run={folder.absolute()}", "--checkpoints", *steps]
        if self.placed.trained:
            return [evaluate]
        write_atomic(folder / _RECIPE, cell.settings.to_yaml())
        return [["train", *_reading_and_writing(folder), *nested, "--resume"], evaluate]


def _reading_and_writing(folder: Path) -> list[str]:
    return [f"--recipe={folder.absolute() / _RECIPE}", f"--output-dir={folder.absolute()}"]


def tasks_of(cells: Sequence[Placed], root: Path) -> list[Task]:
    """The untrained model first, once for each model and protocol.

    It reads the benchmarks, so a mistake in them is refused before anything trains, and
    warns if the methods would train on different rows.
    """
    loaded: dict[object, tuple[Benchmarks, int | None]] = {}
    untrained: dict[str, Task] = {}
    trained = []
    for placed in cells:
        settings = _evaluation_of(placed.cell.settings)
        asked = settings.protocol, settings.grading, settings.episodes
        if (key := (*asked, placed.asked_reader)) not in loaded:
            loaded[key] = _benchmarks(placed, settings, root)
        benchmarks, reader = loaded[key]
        settings = replace(settings, files=replace(settings.files, reader=reader))
        digest = _digest(placed, settings, benchmarks)
        # That digest misses an edit to a file that the reward imports, or to the model's own.
        contents = reward_contents(settings.grading) | model_contents(settings.model)
        contents |= episode_contents(settings.episodes)
        if stored_identity(root / f"untrained-{digest}").get("contents", contents) != contents:
            digest = short_digest([digest, contents])
        untrained.setdefault(digest, Task(None, settings, root / f"untrained-{digest}"))
        trained.append(Task(placed, settings, placed.folder / f"eval-{digest}"))
    if not all(placed.trained for placed in cells):
        warn_of_different_rows([placed.cell.settings for placed in cells])
    return [*untrained.values(), *trained]


def _benchmarks(
    placed: Placed, settings: EvalSettings, root: Path
) -> tuple[Benchmarks, int | None]:
    """Read as they were for the evaluations that the sweep already has, and by which reader."""

    def is_stored(benchmarks: Benchmarks) -> bool:
        digest = _digest(placed, settings, benchmarks)
        return (root / f"untrained-{digest}").exists() or (
            placed.folder / f"eval-{digest}"
        ).exists()

    return benchmarks_as_started(
        *(settings.protocol, settings.grading, None, placed.asked_reader),
        is_stored if any(root.glob("untrained-*")) else None,
        "add --reader {newer}, which evaluates every cell again and keeps the earlier folders",
        settings.episodes,
    )


def _digest(placed: Placed, settings: EvalSettings, benchmarks: Benchmarks) -> str:
    """Of all that makes another evaluation of the same weights."""
    tokens = settings.model.stop_token, settings.model.tokenizer
    protocol = describe(settings.protocol, settings.prompts, benchmarks, *tokens)
    model = settings.model.model, settings.model.model_revision, settings.model.dtype
    contents = [placed.contents.get(name) for name in ("model", "reward_function")]
    contents += filter(None, [placed.contents.get("reward_funcs")])
    contents += filter(None, [settings.model.quantization])
    return short_digest([protocol, model, contents])


def _evaluation_of(training: TrainSettings) -> EvalSettings:
    """Every cell is sampled with the same seed, whichever it was trained with."""
    return EvalSettings(
        model=replace(training.model, adapter=None),
        protocol=training.protocol,
        run=replace(training.run, seed=0),
        rollout=training.rollout,
        prompts=training.prompts,
        grading=training.grading,
        episodes=training.episodes,
    )
