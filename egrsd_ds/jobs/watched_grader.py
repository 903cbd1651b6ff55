"""The grader of a job with several ranks."""

from concurrent.futures import Future
from typing import Any

from egrsd_ds.launch.heartbeat import count_as_progress
from egrsd_ds.rewards.grader import Gradable, Grader
from egrsd_ds.rewards.verdict import Verdict


class WatchedGrader(Grader):
    """Its gradings show the other ranks that this one is at work, even while a reward sleeps."""

    def submit(self, completion: str, problem: Gradable, **details: Any) -> Future[Verdict]:
        verdict = super().submit(completion, problem, **details)
        count_as_progress(verdict)  # --grade-timeout ends it
        return verdict
