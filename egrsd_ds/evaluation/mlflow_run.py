"""An evaluation's MLflow run."""

from dataclasses import replace
from pathlib import Path

from egrsd_ds.config.eval_settings import EvalSettings
from egrsd_ds.config.run_folder import SETTINGS
from egrsd_ds.evaluation.samples_file import SAMPLES
from egrsd_ds.evaluation.score_table import rows
from egrsd_ds.evaluation.summary_file import SUMMARY, TABLE, Result, Subject
from egrsd_ds.tracking.tracker import Tracker, open_tracker


def evaluation_tracker(folder: Path, settings: EvalSettings, subject: Subject) -> Tracker:
    """Nested under the training run, where that is known."""
    tags = {
        "egrsd.quick": str(settings.protocol.quick).lower(),
        "egrsd.step": subject.step,
        "egrsd.training_run": subject.training_run,
        "egrsd.training_run_id": subject.training_run_id,
    }
    name = _name(folder, settings, subject) + (" (quick)" if settings.protocol.quick else "")
    return open_tracker(
        "eval",
        folder,
        replace(settings.run, run_name=None),  # `name` has it
        name,
        parent=subject.training_run_id,
        tags=tags,
        may_adopt=not _has_several(settings),
    )


def _has_several(settings: EvalSettings) -> bool:
    return bool(settings.target.run or settings.target.base)


def _name(folder: Path, settings: EvalSettings, subject: Subject) -> str:
    if settings.run.run_name:
        return settings.run.run_name + (f" {folder.name}" if _has_several(settings) else "")
    if subject.training_run and subject.step is not None:
        step = f"step {subject.step}" if subject.step else "untrained"
        return f"eval {Path(subject.training_run).name} {step}"
    return f"eval {Path(subject.adapter or subject.model or '').name}"


def log_result(tracker: Tracker, result: Result, settings: EvalSettings) -> None:
    """Training's settings keep their names, so they line up with the training run's."""
    subject = result.subject
    unrelated = vars(settings.protocol)  # they describe evaluation during that training
    training = {k: v for k, v in subject.training_settings.items() if k not in unrelated}
    own = {**result.protocol, "seed": result.seed, "adapter": subject.adapter, "step": subject.step}
    own["trained_model"] = subject.trained_model
    own = {name: value for name, value in own.items() if value is not None}
    tracker.log_params({**training, "model": subject.model, "eval": own})
    departures = "; ".join(result.departures) or "none"
    tracker.set_tags({"egrsd.departures": departures, **result.environment})
    tracker.log_metrics(result.metrics(), subject.step or 0)
    tracker.log_table(rows(result), "scores")
    for name in (SUMMARY, TABLE, SETTINGS, SAMPLES):
        tracker.log_artifact(result.folder / name)
