"""What rank 0 reads and checks before any model loads. Nothing here imports torch."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from egrsd_ds.config.documents import read_text
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.load import ProblemSet, gradable, load_problems, needed_fields
from egrsd_ds.data.overlap import overlapping
from egrsd_ds.data.problem import Problem
from egrsd_ds.evaluation.benchmarks import Benchmarks, known_name, load_benchmarks
from egrsd_ds.models.adapter_files import read_adapter_config
from egrsd_ds.models.source import locate
from egrsd_ds.tracking.folder import locked
from egrsd_ds.training.checkpoints import Checkpoint
from egrsd_ds.training.resume import find_start

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Intake:
    settings: TrainSettings
    data_fingerprint: str
    graded: bool  # whether any rollout can be graded, which opsd and crisp do not require
    checkpoint: Checkpoint | None = None
    damaged: Sequence[Path] = ()


@dataclass
class Material:
    """The data, which stays on rank 0."""

    problems: Sequence[Problem] = ()
    benchmarks: Benchmarks | None = None


def training_problems(settings: TrainSettings) -> ProblemSet:
    """The run's problems, with the columns that its method and reward need."""
    spec, own_reward = settings.method.spec, settings.grading.reward_function is not None
    needs = needed_fields(spec, own_reward, settings.data.require)
    data = load_problems(
        settings.data,
        need_answer="answer" in needs,
        need_solution="solution" in needs,
        keep_row=own_reward,
    )
    logger.info("%s", data.summary())
    for warning in data.warnings:
        logger.warning("%s", warning)
    blank = sum(not gradable(problem) for problem in data.problems)
    if spec.samples and 0 < blank < len(data.problems):
        logger.warning(
            "%s of %s problems have no answer. They are trained on, but accuracy and reward are "
            "over the others. --require answer leaves them out.",
            *(f"{blank:,}", f"{len(data.problems):,}"),
        )
    return data


def take_in(settings: TrainSettings, material: Material, cleanup: ExitStack) -> Intake:
    """Fill `material`, and lock the folder until `cleanup` closes."""
    locate(settings.model.model)
    if settings.prompts.chat_template:
        read_text(Path(settings.prompts.chat_template).expanduser())
    if settings.model.adapter:
        settings = _with_lora_of(settings, settings.model.adapter)
    data = training_problems(settings)
    material.problems = problems = data.problems
    material.benchmarks = _benchmarks(settings)
    for benchmark in material.benchmarks or ():
        if shared := overlapping(problems, benchmark.problems):
            logger.warning(
                "%d of the %d problems of %s are also in the training data, such as %r. Scores on "
                "it will flatter the model.",
                len(shared),
                len(benchmark.problems),
                benchmark.name,
                benchmark.problems[shared[0]].problem[:60],
            )
    graded = settings.method.spec.samples and any(map(gradable, problems))
    intake = Intake(settings, data.fingerprint, graded)
    if settings.run.output_dir is None:
        return intake
    folder = cleanup.enter_context(locked(Path(settings.run.output_dir).expanduser()))
    checkpoint, damaged = find_start(folder, settings, data.fingerprint)
    return replace(intake, checkpoint=checkpoint, damaged=damaged)


def _benchmarks(settings: TrainSettings) -> Benchmarks | None:
    """All of them if training evaluates; otherwise those that need no download."""
    protocol = settings.protocol
    if not settings.loop.eval_steps and not protocol.benchmark_dir:
        local = tuple(name for name in protocol.benchmark if not known_name(name))
        if not local:
            return None
        protocol = replace(protocol, benchmark=local)
    return load_benchmarks(protocol, settings.grading)


def _with_lora_of(settings: TrainSettings, adapter: str) -> TrainSettings:
    config = read_adapter_config(adapter)
    lora = replace(
        settings.lora,
        lora_rank=config["r"],
        lora_alpha=config["lora_alpha"],
        lora_targets=config["target_modules"],
    )
    logger.info("Starting from %s, whose rank (%d), alpha and layers apply.", adapter, config["r"])
    return replace(settings, lora=lora)
