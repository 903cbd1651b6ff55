"""An evaluation that another version of the grader began ends with the verdicts of this one."""

import itertools
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from egrsd_ds.config.documents import read_yaml
from egrsd_ds.config.fields import settings_of
from egrsd_ds.config.reward import GradingSettings, has_custom_reward
from egrsd_ds.config.run_folder import SETTINGS
from egrsd_ds.evaluation.sample_grading import AT_ONCE, graded
from egrsd_ds.evaluation.samples_file import SAMPLES, read_samples
from egrsd_ds.jobs.watched_grader import WatchedGrader
from egrsd_ds.rewards.verdict import GRADER_VERSION
from egrsd_ds.tracking.files import JsonLines, sync_file, sync_folder

logger = logging.getLogger(__name__)


def regrade_outdated(folder: Path, protocol: Mapping[str, Any]) -> None:
    """Replaces the folder's samples whole or not at all. A reward function's scores stay."""
    if has_custom_reward(protocol):
        return
    sampled = (sample for sample in read_samples(folder) if sample.fit != "too_long")
    if not (outdated := sum(sample.grader_version != GRADER_VERSION for sample in sampled)):
        return
    logger.warning(
        "Another version of the grader graded %s samples in %s, so version %d grades all again.",
        *(f"{outdated:,}", folder, GRADER_VERSION),
    )
    partial = folder / f".{SAMPLES}.partial"
    partial.unlink(missing_ok=True)
    try:
        with WatchedGrader(_settings(folder, protocol)) as grader:
            samples = graded(read_samples(folder), grader)
            while batch := list(itertools.islice(samples, AT_ONCE)):
                JsonLines(partial).append(*map(vars, batch))
        sync_file(partial)
        partial.replace(folder / SAMPLES)
        sync_folder(folder)
    finally:
        partial.unlink(missing_ok=True)


def _settings(folder: Path, protocol: Mapping[str, Any]) -> GradingSettings:
    """The evaluation's own limits of time and memory."""
    saved = read_yaml(folder / SETTINGS) if (folder / SETTINGS).exists() else {}
    own = {s.name: saved[s.name] for s in settings_of(GradingSettings) if saved.get(s.name)}
    own["lenient"] = bool(protocol.get("lenient"))
    return GradingSettings(**own)
