"""What rank 0 reads and checks before any model loads. Nothing here imports torch."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from egrsd_ds.config.episodes import COUNTERPARTS, EpisodeSettings
from egrsd_ds.config.eval_settings import EvalSettings
from egrsd_ds.config.fields import flag
from egrsd_ds.config.prompts import local_time
from egrsd_ds.contents import (
    Contents,
    digests,
    episode_contents,
    model_contents,
    reward_contents,
    same_setting,
    short_digest,
    template_digest,
)
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.benchmarks import Benchmarks, benchmarks_as_started
from egrsd_ds.evaluation.model_selection import find_subjects, model_identity
from egrsd_ds.evaluation.protocol import PER_BENCHMARK, by_content, describe
from egrsd_ds.evaluation.resume import is_logged, samples_done, stored_identity
from egrsd_ds.evaluation.samples_file import SAMPLES, Key
from egrsd_ds.evaluation.summary_file import Subject
from egrsd_ds.jobs.job import Job
from egrsd_ds.models.held_adapter import HeldAdapter
from egrsd_ds.models.trained_model import TrainedModel

logger = logging.getLogger(__name__)

# A protocol has these only where they are set, but dropping one is a change too.
_OPTIONAL = (
    "stop_token",
    "reasoning_start",
    "reasoning_end",
    "eval_force_answer",
    "answer_opening",
    "tokenizer",
    "reward_funcs",
    "reward_weights",
    *("grader", "grade_timeout", "grade_memory_mb"),
    *COUNTERPARTS,
    *EpisodeSettings().limits,
    PER_BENCHMARK,
)


@dataclass(frozen=True)
class Evaluation:
    """One model's evaluation."""

    subfolder: str
    subject: Subject
    identity: Mapping[str, Any]  # what must stay the same for a later job to go on with it
    trained: TrainedModel | None = None  # if the subject has full weights
    done: frozenset[Key] = frozenset()
    complete: bool = False  # every sample is there
    logged: bool = False


@dataclass(frozen=True)
class EvalInputs:
    benchmarks: Benchmarks
    protocol: Mapping[str, Any]
    evaluations: tuple[Evaluation, ...]
    contents: Mapping[str, str]  # for `Result.contents`
    prompt_date: str | None  # as given, or as the earlier samples had it
    started: str  # rank 0's clock


def read_inputs(job: Job, settings: EvalSettings, held: dict[str, HeldAdapter]) -> EvalInputs:
    """Read the benchmarks and the earlier samples, and lock the folders in --output-dir.

    `held` is filled with the adapters, by their subjects' names for them.
    """

    def hold(adapter: HeldAdapter) -> None:
        held[str(adapter.folder)] = job.cleanup.enter_context(adapter)

    model = _base_identity(settings)
    contents = reward_contents(settings.grading) | model_contents(settings.model)
    contents |= episode_contents(settings.episodes)
    models: dict[str, TrainedModel] = {}
    subjects = find_subjects(settings, hold, models)
    _warn_of_edits(settings, contents, list(subjects.values())[-1])
    root = settings.run.folder
    started = (
        [root / name for name in subjects if (root / name / SAMPLES).is_file()] if root else []
    )
    stored = list(filter(None, map(stored_identity, started)))
    benchmarks = _benchmarks(settings, [each.get("benchmarks") for each in stored])
    dates = (settings.prompts.prompt_date, *(each.get("prompt_date") for each in stored))
    date = next(filter(None, dates), None)
    tokens = settings.model.stop_token, settings.model.tokenizer
    protocol = describe(settings.protocol, settings.prompts, benchmarks, *tokens)
    total = settings.protocol.k * sum(len(each.problems) * each.runs for each in benchmarks)
    evaluations = []
    for name, subject in subjects.items():
        identity = {
            "model": model,
            "model_revision": subject.model_revision,
            "adapter": subject.adapter_sha256 and f"weights {subject.adapter_sha256[:12]}",
            "dtype": settings.model.dtype,
            "quantize": subject.quantize,
            "seed": settings.run.seed,
            **dict.fromkeys(_OPTIONAL),
            **by_content(protocol),
            # A file may bear a named benchmark's name and problems, but it has one run.
            "benchmarks": {each.name: [each.fingerprint, each.runs] for each in benchmarks},
            "prompt_date": date,
            "contents": contents,
        }
        if trained := models.get(subject.trained_model or ""):  # its base may move, or be gone
            own = model_contents(trained.settings(settings.model))["model"]
            identity["model"] = f"weights {trained.sha256[:12]}"
            identity["contents"] = contents | {"model": own}
        evaluation = Evaluation(name, subject, identity, trained)
        if settings.run.folder is not None:
            folder = job.lock(settings.run.folder / name)
            done = samples_done(folder, identity)
            complete = len(done) >= total
            logged = complete and is_logged(folder)
            evaluation = replace(evaluation, done=done, complete=complete, logged=logged)
        evaluations.append(evaluation)
    known = digests(contents)
    if "model" in known:
        known["model"] = short_digest([model, known["model"]])
    return EvalInputs(benchmarks, protocol, tuple(evaluations), known, date, local_time())


def _base_identity(settings: EvalSettings) -> str | None:
    """None if the base is gone, and only full weights are evaluated."""
    try:
        return model_identity(settings.model.model)
    except UserError:
        if settings.has_full_weights and not settings.target.includes_base:
            return None
        raise


def _warn_of_edits(settings: EvalSettings, contents: Contents, subject: Subject) -> None:
    """A file that the evaluation takes from the run may no longer be what the run used."""
    given, now = settings.flat(), dict(contents)
    if template := settings.prompts.chat_template:
        now["chat_template"] = {"its text": template_digest(template)}
    for name, digest in digests(now).items():
        is_inherited = same_setting(name, subject.training_settings.get(name), given[name])
        if (
            name != "model"
            and is_inherited
            and subject.training_contents.get(name, digest) != digest
        ):
            logger.warning(
                "%s %s has changed since the run was trained. The evaluation uses it as it is now.",
                *(
                    flag(name),
                    " ".join(given[name]) if isinstance(given[name], list) else given[name],
                ),
            )


def _benchmarks(settings: EvalSettings, stored: Sequence[Any]) -> Benchmarks:
    """Read as they were for the samples that the output folder already has."""

    def is_stored(benchmarks: Benchmarks) -> bool:
        return {each.name: [each.fingerprint, each.runs] for each in benchmarks} in stored

    return benchmarks_as_started(
        *(settings.protocol, settings.grading, settings.files, settings.files.reader),
        is_stored if stored else None,
        "give another --output-dir, since samples of the two cannot be mixed",
        settings.episodes,
    )[0]
