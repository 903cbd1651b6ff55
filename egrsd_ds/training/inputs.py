"""What rank 0 reads and checks before any model loads. Nothing here imports torch."""

import functools
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from egrsd_ds.config.data import FIRST_READER, NEWEST_READER, DataSettings
from egrsd_ds.config.descriptions import describe_benchmark
from egrsd_ds.config.documents import read_json
from egrsd_ds.config.objects import PythonObject, is_in_memory
from egrsd_ds.config.prompts import local_time
from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.config.run_folder import checkpoint_folders
from egrsd_ds.config.saved_runs import trained_folder
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.contents import Contents, adapter_exists, short_digest, training_contents
from egrsd_ds.data.code_rows import load_gradable
from egrsd_ds.data.examples import examples_key, read_examples
from egrsd_ds.data.load import ProblemSet, gradable, load_problems, needed_fields, rows_used
from egrsd_ds.data.mixture import load_mixture
from egrsd_ds.data.overlap import overlapping
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.readers import as_started, small_set_as_started
from egrsd_ds.data.row_teachers import with_teachers
from egrsd_ds.errors import Unreachable, UserError, without_flags
from egrsd_ds.evaluation.benchmarks import Benchmarks, benchmarks_as_started, known_name
from egrsd_ds.evaluation.summary_file import SUMMARY
from egrsd_ds.jobs.job import Job
from egrsd_ds.models.adapter_files import read_adapter_config
from egrsd_ds.models.held_adapter import HeldAdapter
from egrsd_ds.models.source import locate
from egrsd_ds.models.trained_model import TrainedModel
from egrsd_ds.tracking import dashboards
from egrsd_ds.tracking.credentials import redact
from egrsd_ds.tracking.store import tracking_uri
from egrsd_ds.training.checkpoints import Checkpoint
from egrsd_ds.training.resume import checkpointed_state, contents_from_here, find_start

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainInputs:
    """What rank 0 has found out about a run, for every rank."""

    settings: TrainSettings
    data_fingerprint: str
    graded: bool  # whether any rollout can be graded, which opsd and crisp do not require
    contents: Contents
    started: str  # rank 0's clock, for a template that prints the date
    examples: Sequence[Problem] = ()  # of --teacher-examples
    graders: Mapping[str, GradingSettings] = field(default_factory=dict)  # benchmarks' own
    refusal: str | None = None  # in an audit: why training would not take this data
    accepted_changes: Sequence[str] = ()  # of the inputs, in the whole life of the run
    checkpoint: Checkpoint | None = None
    damaged: Sequence[Path] = ()


@dataclass
class Datasets:
    """The data, which stays on rank 0."""

    problems: Sequence[Problem] = ()
    benchmarks: Benchmarks | None = None
    retained: Sequence[Problem] = ()


def fields_needed(settings: TrainSettings) -> frozenset[str]:
    """Those without which this run leaves a row out."""
    own_reward = settings.grading.custom
    return needed_fields(settings.method.spec, own_reward, settings.data.require)


def read_problems(
    settings: TrainSettings, data: DataSettings, needs: frozenset[str] | None = None
) -> ProblemSet:
    """The rows of `data` with what the run `needs`, by default for its method. Logs nothing."""
    needs = fields_needed(settings) if needs is None else needs
    load = functools.partial(
        load_gradable,
        grading=settings.grading,
        need_answer="answer" in needs,
        need_solution="solution" in needs,
        episodes=settings.episodes,
        teacher_column=(column := settings.method.teacher_column),
    )
    read = load_mixture(data, load) if data.datasets else load(data)
    return (
        with_teachers(read, column, [x.name for x in settings.other_teachers]) if column else read
    )


def retained_problems(source: str, reader: int = NEWEST_READER) -> ProblemSet:
    """The prompts of --retain, to be asked as they are written."""
    try:
        data = load_problems(DataSettings(dataset=source, reader=reader), need_answer=False)
    except UserError as error:
        cause = without_flags(str(error))
        raise type(error)(f"--retain: {cause} Give rows with a `prompt` or `messages`.") from error
    problems = [x.asked().as_written() for x in data.problems]
    return replace(data, problems=problems, fingerprint=rows_used(problems)["fingerprint"])


def training_problems(settings: TrainSettings) -> ProblemSet:
    """The run's problems, read as they were for its checkpoint if it is being resumed."""
    return _announced(settings, _choose_reading(settings)[0])


def _choose_reading(settings: TrainSettings) -> tuple[ProblemSet, str | None]:
    """Also the older reader's fingerprint, if the run changes to a newer at the user's wish."""
    stored, given = checkpointed_state(settings).get("data"), settings.data
    if stored is None or given.reader == FIRST_READER:
        return read_problems(settings, given), None
    read = functools.cache(lambda reader: read_problems(settings, given.for_reader(reader)))
    data, began, change = as_started(
        read, lambda d: d.fingerprint == stored, lambda d: d.problems, given.reader or NEWEST_READER
    )
    if began is None:
        return data, None
    cause = f"{given.dataset} now reads differently than when this run was checkpointed. {change}"
    if given.reader is not None:
        newer = read(given.reader)
        logger.warning(
            "%s From here on it trains on the new reading, as --reader %d asks.",
            cause,
            given.reader,
        )
        return newer, stored
    if began == FIRST_READER and given.needs_newest_reader:
        raise UserError(f"{cause} Add --reader 2 to go on from the checkpoint with these flags.")
    logger.warning(
        "%s The run goes on as it began, with --reader %d. For the new reading, add --reader %d "
        "to go on from this checkpoint, or give another --output-dir to start afresh.",
        *(cause, began, began + 1),
    )
    return data, None


def _for_an_audit(settings: TrainSettings) -> tuple[ProblemSet, str | None]:
    """The run's rows. If none suits its method, any rows, and why training would refuse them."""
    try:
        return read_problems(settings, settings.data), None
    except Unreachable:
        raise
    except UserError as error:
        return read_problems(settings, settings.data, frozenset()), str(error)


def _announced(settings: TrainSettings, data: ProblemSet) -> ProblemSet:
    logger.info("%s", data.summary())
    for warning in data.warnings:
        logger.warning("%s", warning)
    blank = sum(not gradable(problem) for problem in data.problems)
    if settings.method.spec.samples and 0 < blank < len(data.problems):
        logger.warning(
            "%s of %s problems have no answer. They are trained on, but accuracy and reward are "
            "over the others. --require answer leaves them out.",
            *(f"{blank:,}", f"{len(data.problems):,}"),
        )
    return data


def read_inputs(
    job: Job, settings: TrainSettings, datasets: Datasets, *, auditing: bool = False
) -> TrainInputs:
    """Fill `datasets`, and lock --output-dir."""
    locate(settings.model.model)
    for name in (settings.model.model, *(teacher.model for teacher in settings.other_teachers)):
        if trained := trained_folder(name):
            TrainedModel.open(trained).check()
    dashboards.chosen(settings.loop.report_to)
    if "none" in settings.loop.report_to:
        logger.info(
            "MLflow records this run despite --report-to none, in %s.", redact(tracking_uri())
        )
    if settings.model.adapter:
        settings = _with_starting_adapter(settings, settings.model.adapter)
    if date := checkpointed_state(settings).get("settings", {}).get("prompt_date"):
        date = settings.prompts.prompt_date or date
        settings = replace(settings, prompts=replace(settings.prompts, prompt_date=date))
    contents = training_contents(settings)
    examples = _read_small_sets(settings, datasets, contents)
    reread = refusal = None
    if auditing:
        data, refusal = _for_an_audit(settings)
    else:
        data, reread = _choose_reading(settings)
    datasets.problems = problems = _announced(settings, data).problems
    if settings.prompts.wrap_chats is False and not any(each.is_chat for each in problems):
        settings = replace(settings, prompts=replace(settings.prompts, wrap_chats=None))
    if is_in_memory(settings.data.dataset) and not settings.data.datasets:
        # So that a comparison tells two sets of rows apart.
        described = PythonObject.described(f"rows {data.fingerprint[:12]}", None)
        settings = replace(settings, data=replace(settings.data, dataset=str(described)))
    datasets.benchmarks = _benchmarks(settings)
    for benchmark in datasets.benchmarks or ():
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
    graders = (
        datasets.benchmarks.graders if datasets.benchmarks and settings.loop.eval_steps else {}
    )
    inputs = TrainInputs(
        settings, data.fingerprint, graded, contents, local_time(), examples, graders, refusal
    )
    if settings.run.folder is None:
        return inputs
    folder = job.lock(settings.run.folder)
    checkpoint, damaged = find_start(folder, settings, data.fingerprint, contents, reread)
    if checkpoint is None:
        return inputs
    contents, accepted = contents_from_here(checkpoint, settings, contents)
    return replace(
        inputs, contents=contents, accepted_changes=accepted, checkpoint=checkpoint, damaged=damaged
    )


def _read_small_sets(
    settings: TrainSettings, datasets: Datasets, contents: Contents
) -> Sequence[Problem]:
    """Return --teacher-examples and put --retain into `datasets`. `contents` gets both digests."""
    stored = checkpointed_state(settings).get("contents", {})
    examples: Sequence[Problem] = ()
    if source := settings.teacher_prompts.teacher_examples:
        examples = small_set_as_started(
            *("--teacher-examples", stored.get("teacher_examples", {}).get("its rows")),
            functools.partial(read_examples, source),
            lambda read: (short_digest(examples_key(read)), read),
        )
        contents["teacher_examples"] = {"its rows": short_digest(examples_key(examples))}
    if settings.retention.retain:
        retained = small_set_as_started(
            *("--retain", stored.get("retain", {}).get("its rows")),
            functools.partial(retained_problems, settings.retention.retain),
            lambda read: (read.fingerprint[:12], read.problems),
        )
        logger.info("Retaining %s", retained.summary())
        for warning in retained.warnings:
            logger.warning("--retain: %s", without_flags(warning))
        datasets.retained = retained.problems
        contents["retain"] = {"its rows": retained.fingerprint[:12]}
    return examples


def _benchmarks(settings: TrainSettings) -> Benchmarks | None:
    """All of them if training evaluates; otherwise those that need no download."""
    protocol = settings.protocol
    if not settings.loop.eval_steps and not protocol.benchmark_dir:
        gone = [name for name in protocol.benchmark if is_in_memory(name) and type(name) is str]
        there = (name for name in protocol.benchmark if name not in gone)
        local = tuple(name for name in there if not known_name(describe_benchmark(name).benchmark))
        if not local:
            return None
        protocol = replace(protocol, benchmark=local)
    stored = _last_evaluated(settings)
    return benchmarks_as_started(
        *(protocol, settings.grading, None, settings.data.reader),
        (lambda benchmarks: benchmarks.fingerprints == stored) if stored else None,
        "add --reader {newer}; later scores will then not be comparable with the earlier ones",
        settings.episodes,
    )[0]


def _last_evaluated(settings: TrainSettings) -> object:
    """The fingerprints of the benchmarks in the latest evaluation of a run that is resumed."""
    if not (settings.loop.resume and settings.loop.eval_steps and settings.run.folder):
        return None
    files = settings.run.folder.glob(f"eval-[0-9]*/{SUMMARY}")
    for file in sorted(files, key=lambda file: file.parent.name.zfill(30), reverse=True):
        with suppress(UserError):
            return read_json(file).get("protocol", {}).get("benchmarks")
    return None


def _with_starting_adapter(settings: TrainSettings, adapter: str) -> TrainSettings:
    """With that adapter's shape. A resume takes it from the checkpoint if the adapter is gone."""
    stored = checkpointed_state(settings).get("settings", {})
    if stored.get("adapter") and not adapter_exists(adapter):
        return replace(settings, lora=TrainSettings.from_flat(stored).lora)
    # `train` puts its result into the user's model, which is then still that run's model.
    if isinstance(adapter, PythonObject) and stored.get("adapter") and settings.run.folder:
        checkpoints = checkpoint_folders(settings.run.folder).values()
        if any(map(adapter.value.equals, checkpoints)):
            model = replace(settings.model, adapter=PythonObject(stored["adapter"], adapter.value))
            settings = replace(settings, model=model)
    config = read_adapter_config(adapter)
    if not isinstance(adapter, PythonObject):
        with HeldAdapter(adapter):  # for its checksums
            pass
    lora = replace(
        settings.lora,
        lora_rank=config["r"],
        lora_alpha=config["lora_alpha"],
        lora_targets=config["target_modules"],
    )
    logger.info("Starting from %s, whose rank (%d), alpha and layers apply.", adapter, config["r"])
    return replace(settings, lora=lora)
