"""Where the model under study comes from: its training run, its teacher, the runs beside it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from egrsd_ds.config.diagnose_settings import DiagnoseSettings
from egrsd_ds.config.eval_settings import training_config
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.run_folder import METRICS
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.model_selection import find_subjects
from egrsd_ds.evaluation.summary_file import Subject
from egrsd_ds.models.adapter_files import TEACHER_WEIGHTS
from egrsd_ds.models.checkpoint_state import SHARDS
from egrsd_ds.models.trained_model import TrainedModel
from egrsd_ds.reports.curves import RunCurves
from egrsd_ds.tracking.files import JsonLines


@dataclass(frozen=True)
class Origin:
    subject: Subject
    trained: TrainedModel | None  # the student, if it has full weights
    teacher_file: Path | None  # a moving teacher's weights: an adapter's file, or the shards
    curves: Sequence[RunCurves]
    own_run: RunCurves | None
    notes: Sequence[str]

    def student(self, settings: DiagnoseSettings) -> ModelSettings:
        """Those that load the model under study."""
        model = settings.evaluation.model
        return self.trained.settings(model) if self.trained else model


def find_origin(settings: DiagnoseSettings) -> Origin:
    models: dict[str, TrainedModel] = {}
    (subject,) = find_subjects(settings.evaluation, models=models).values()
    if trained := models.get(subject.trained_model or ""):
        trained.check()
    method, teacher_file, notes = settings.method, None, []
    if method.teacher in ("ema", "copy") and subject.weights and not settings.scoring.teacher_model:
        teacher_file = _moving_teacher(subject, trained)
        if teacher_file is None:
            name = f"{SHARDS}/" if trained else TEACHER_WEIGHTS
            notes.append(
                f"This run's teacher moved ({method.teacher}), but the checkpoint with its "
                f"{name} is gone. The base model stands in, so δ is not training's."
            )
    if method.gamma is None:
        teacher = "" if method.spec.teacher_output else " and no teacher"
        notes.append(
            f"The method {method.method} has no gate{teacher}. The report shows what EGRSD's "
            "would do to these completions."
        )
    is_replayed = method.reference == "hindsight" and settings.evaluation.episodes.is_on
    if method.spec.grades_first and not is_replayed:
        shown = "a sibling" if method.spec.context == "sibling" else method.spec.context
        notes.append(
            f"This run showed its teacher {shown}, which only training has. Here it is shown the "
            "reference solution, so δ is not training's."
        )
    if other := settings.scoring.teacher_model:
        notes.append(
            f"The teacher is {other}, so what is put down to the weights here is the whole "
            "difference between the two models."
        )
    if path := settings.scoring.token_weights:
        notes.append(
            f"The gate is that of {path}, with an advantage of 1 for a correct completion and −1 "
            "for a wrong one. The regimes, the grid and the chart show EGRSD's, for comparison."
        )
    own = [Path(subject.training_run)] if subject.training_run else []
    own = [folder for folder in own if (folder / METRICS).is_file()]
    others = [Path(folder).expanduser().resolve() for folder in settings.report.overlay]
    curves = _read_curves(list(dict.fromkeys(own + others)))
    return Origin(subject, trained, teacher_file, curves, curves[0] if own else None, notes)


def _moving_teacher(subject: Subject, trained: TrainedModel | None) -> Path | None:
    if trained is None:
        adapter = Path(subject.adapter or "")
        places = (adapter, adapter.parent / f"checkpoint-{subject.step}")
        return next(filter(Path.is_file, (place / TEACHER_WEIGHTS for place in places)), None)
    if not trained.has_shards or trained.state["settings"]["teacher"] not in ("ema", "copy"):
        return None
    trained.check_shards()
    return trained.checkpoint / SHARDS


def _read_curves(folders: Sequence[Path]) -> list[RunCurves]:
    """Named by their folders, with as much of the path as tells them apart."""
    names = [folder.name for folder in folders]
    if len(set(names)) < len(names):
        names = [str(folder.relative_to(os.path.commonpath(folders))) for folder in folders]
    curves = []
    for name, folder in zip(names, folders, strict=True):
        config = training_config(folder)
        if config is None or not (folder / METRICS).is_file():
            raise UserError(
                f"--overlay {folder} is not a training run: it needs the config.yaml and "
                f"{METRICS} of `egrsd train`."
            )
        rows = JsonLines(folder / METRICS).read()
        curves.append(RunCurves(name, rows, config.get("max_grad_norm") or None))
    return curves
