"""Keeps a sweep's table on one version of the grader, without sampling anything again."""

import logging
import shutil

from egrsd_ds.config.evaluation import CompletionFileSettings
from egrsd_ds.config.reward import has_custom_reward
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.grade_saved import grade_saved
from egrsd_ds.evaluation.regrading import saved_grading
from egrsd_ds.evaluation.summary_file import SUMMARY, Result, read_result
from egrsd_ds.rewards.verdict import GRADER_VERSION

logger = logging.getLogger(__name__)


def with_current_grader(result: Result) -> Result:
    """The result, or if an older grader made it, its regraded copy in a folder inside its own."""
    if result.grader_version >= GRADER_VERSION or has_custom_reward(result.protocol):
        return result
    folder = result.folder / f"grader-{GRADER_VERSION}"
    if (folder / SUMMARY).exists():
        return read_result(folder)
    logger.info("Grading %s again, by version %d of the grader.", result.folder, GRADER_VERSION)
    shutil.rmtree(folder, ignore_errors=True)  # what a killed sweep left of it
    try:
        grading = saved_grading(result.folder, result.protocol)
        limits = {name: getattr(grading, name) for name in ("grade_timeout", "grade_memory_mb")}
        return grade_saved(result.folder, limits, CompletionFileSettings(), str(folder))
    except UserError as error:
        logger.warning("%s keeps the scores of its older grader: %s", result.folder, error)
        return result
