"""What rank 0 reads and checks before any model loads. Nothing here imports torch."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from egrsd_ds.config.documents import read_json
from egrsd_ds.config.eval_settings import EvalSettings
from egrsd_ds.evaluation.benchmarks import Benchmarks, benchmarks_as_started
from egrsd_ds.evaluation.model_selection import find_subjects, model_identity
from egrsd_ds.evaluation.protocol import describe
from egrsd_ds.evaluation.resume import STATE, is_logged, samples_done
from egrsd_ds.evaluation.samples_file import SAMPLES, Key
from egrsd_ds.evaluation.summary_file import Subject
from egrsd_ds.jobs.job import Job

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
)


@dataclass(frozen=True)
class Evaluation:
    """One model's evaluation."""

    subfolder: str
    subject: Subject
    identity: Mapping[str, Any]  # what must stay the same for a later job to go on with it
    done: frozenset[Key] = frozenset()
    complete: bool = False  # every sample is there
    logged: bool = False


@dataclass(frozen=True)
class EvalInputs:
    benchmarks: Benchmarks
    protocol: Mapping[str, Any]
    evaluations: tuple[Evaluation, ...]


def read_inputs(job: Job, settings: EvalSettings) -> EvalInputs:
    """Read the benchmarks and the earlier samples, and lock the folders in --output-dir."""
    model = model_identity(settings.model.model)
    subjects = find_subjects(settings)
    benchmarks = _benchmarks(settings, subjects)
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
            "seed": settings.run.seed,
            **dict.fromkeys(_OPTIONAL),
            **protocol,
            # A file may bear a named benchmark's name and problems, but it has one run.
            "benchmarks": {each.name: [each.fingerprint, each.runs] for each in benchmarks},
        }
        evaluation = Evaluation(name, subject, identity)
        if settings.run.folder is not None:
            folder = job.lock(settings.run.folder / name)
            done = samples_done(folder, identity)
            complete = len(done) >= total
            logged = complete and is_logged(folder)
            evaluation = Evaluation(name, subject, identity, done, complete, logged)
        evaluations.append(evaluation)
    return EvalInputs(benchmarks, protocol, tuple(evaluations))


def _benchmarks(settings: EvalSettings, subfolders: Iterable[str]) -> Benchmarks:
    """Read as they were for the samples that the output folder already has."""
    stored, root = [], settings.run.folder
    for folder in (root / name for name in subfolders) if root else ():
        if (folder / STATE).is_file() and (folder / SAMPLES).is_file():
            stored.append(read_json(folder / STATE).get("identity", {}).get("benchmarks"))

    def is_stored(benchmarks: Benchmarks) -> bool:
        return {each.name: [each.fingerprint, each.runs] for each in benchmarks} in stored

    return benchmarks_as_started(
        *(settings.protocol, settings.grading, settings.files, settings.files.reader),
        is_stored if stored else None,
        "give another --output-dir, since samples of the two cannot be mixed",
    )[0]
