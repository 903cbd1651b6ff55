"""Puts the grader's verdict on a sample."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from egrsd_ds.config.reasoning import THINK, ReasoningMarks
from egrsd_ds.data.cells import as_text
from egrsd_ds.evaluation.results import Sample
from egrsd_ds.rewards.verdict import Verdict


def with_verdict(sample: Sample, verdict: Verdict) -> Sample:
    return replace(
        sample,
        answer=verdict.answer,
        correct=verdict.correct,
        score=verdict.score,
        status=verdict.status,
        detail=verdict.detail,
    )


def with_marks(sample: Sample, marks: ReasoningMarks) -> Sample:
    """To be graded by `marks`, unless it is written in think tags alone.

    That is how a reasoning column is joined to its completion, whatever the model.
    """
    text = sample.completion
    if text.startswith(THINK.start) and marks.start not in text and marks.end not in text:
        marks = THINK
    return replace(sample, reasoning_start=marks.start, reasoning_end=marks.end)


def storable(row: Mapping[str, Any]) -> dict[str, Any]:
    """A reward function's row as JSON can hold it: dates and bytes become text."""
    return json.loads(json.dumps(dict(row), default=as_text))
