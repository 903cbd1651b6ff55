"""Fills the Hugging Face cache with what jobs need, so that they run with HF_HUB_OFFLINE=1."""

import json
import logging
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from egrsd_ds.config.eval_settings import EvalSettings
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.examples import read_examples
from egrsd_ds.data.hub_cache import fetching
from egrsd_ds.errors import Unreachable, UserError
from egrsd_ds.evaluation.benchmarks import KNOWN, known_name, load_benchmarks
from egrsd_ds.models.architecture import PROCESSOR_FILES
from egrsd_ds.models.source import loading, locate, open_source
from egrsd_ds.models.teacher_model import settings_of_teacher
from egrsd_ds.tools.opening import with_own_reward
from egrsd_ds.training.inputs import retained_problems, training_problems

logger = logging.getLogger(__name__)

PARTS = ("model", "data", "benchmarks")
# In the order that transformers looks for them.
_WEIGHTS = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)


@dataclass(frozen=True)
class _Need:
    part: str
    key: Hashable  # jobs with the same one share the download
    load: Callable[[], object]


def fetch(jobs: Iterable[TrainSettings | EvalSettings], parts: Collection[str] = PARTS) -> None:
    """Download these parts of each job. What fails holds up nothing else, and is raised last."""
    from huggingface_hub import is_offline_mode

    if is_offline_mode():
        raise UserError(
            "The hub is switched off. Unset HF_HUB_OFFLINE and TRANSFORMERS_OFFLINE for `egrsd "
            "fetch`, and run it where there is a network."
        )
    needs = {(need.part, need.key): need for job in jobs for need in _needs(job)}
    wanted = [need for need in needs.values() if need.part in parts]
    failures = []
    with fetching():
        for need in wanted:
            try:
                need.load()
            except UserError as error:
                failures.append(f"\n- {error}")
    if failures:
        raise UserError(
            f"{len(failures)} of {len(wanted)} items failed; the others are kept. To leave some "
            f"out, choose with --only or --benchmark.{''.join(failures)}"
        )


def _needs(job: TrainSettings | EvalSettings) -> Iterator[_Need]:
    job = with_own_reward(job)  # type: ignore[type-var]
    model, protocol = job.model, job.protocol
    key = model.model, model.model_revision, model.tokenizer, model.trust_remote_code
    if isinstance(job, TrainSettings) or job.target.includes_base or not job.has_full_weights:
        yield _Need("model", key, partial(_fetch_model, model))
    if isinstance(job, TrainSettings):
        for spec in (x for x in job.other_teachers if x.model and not x.is_adapter):
            teacher = settings_of_teacher(model, spec.model or "", spec.revision)
            key = teacher.model, teacher.model_revision, None, teacher.trust_remote_code
            yield _Need("model", key, partial(_fetch_model, teacher))
        yield _Need("data", job.data, partial(training_problems, job))
        if source := job.retention.retain:
            yield _Need("data", source, partial(retained_problems, source))
        if source := job.teacher_prompts.teacher_examples:
            yield _Need("data", source, partial(read_examples, source))
    files = job.files if isinstance(job, EvalSettings) else None
    for name in protocol.benchmark or KNOWN:
        one = replace(protocol, benchmark=(name,))
        load = partial(load_benchmarks, one, job.grading, files, job.episodes)
        yield _Need("benchmarks", (known_name(name) or name, protocol.benchmark_dir, files), load)


def _fetch_model(settings: ModelSettings) -> None:
    from huggingface_hub import hf_hub_download, list_repo_files

    name, revision = settings.model, settings.model_revision
    if Path(locate(name)).is_dir():
        _fetch_code(open_source(settings).config, settings)  # it may lie in a hub repository
        logger.info("The model %s is on this disk.", name)
        return
    try:
        # Unlike a download, a listing never falls back on an old copy in the cache.
        files = list_repo_files(name, revision=revision)
        config = open_source(settings).config  # takes the small files that a job will ask for
        _fetch_code(config, settings)
        choices = [own] if (own := getattr(config, "transformers_weights", None)) else _WEIGHTS
        if (weights := next((file for file in choices if file in files), None)) is None:
            raise UserError(f"{name} has no weights for transformers, such as {choices[0]}.")
        for file in set(PROCESSOR_FILES) & set(files):  # vLLM and `export` read them
            hf_hub_download(name, file, revision=revision)
        path = Path(hf_hub_download(name, weights, revision=revision))
        if weights.endswith(".index.json"):
            for shard in sorted(set(json.loads(path.read_bytes())["weight_map"].values())):
                hf_hub_download(name, shard, revision=revision)
    except UserError:
        raise
    except Exception as error:  # the hub passes on the errors of its HTTP and storage libraries
        cause = " ".join(str(error).split())[:400].rstrip(".")
        raise Unreachable(
            f"Cannot fetch the model {name}: {cause}. Check the id and --model-revision; a gated "
            "model needs `hf auth login`."
        ) from error
    logger.info("The model %s is in %s.", name, path.parent)


def _fetch_code(config: object, settings: ModelSettings) -> None:
    """The model's own class, which `auto_map` names as `[repository--]module.Class`."""
    from huggingface_hub import snapshot_download

    reference = getattr(config, "auto_map", {}).get("AutoModelForCausalLM")
    if reference and settings.trust_remote_code:
        repository = reference.rpartition("--")[0] or locate(settings.model)
        if not Path(repository).is_dir():
            revision = settings.model_revision if repository == settings.model else None
            with loading(repository):
                snapshot_download(repository, revision=revision, allow_patterns="*.py")
