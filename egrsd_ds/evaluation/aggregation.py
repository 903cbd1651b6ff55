"""From a folder's samples to its summary and table."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

from egrsd_ds.config.reward import has_custom_reward
from egrsd_ds.evaluation.intervals import Estimate
from egrsd_ds.evaluation.metrics import PerProblem, Scores, mean_reward, pass_at_k, score
from egrsd_ds.evaluation.protocol import departures, rules_of
from egrsd_ds.evaluation.regrading import regrade_outdated
from egrsd_ds.evaluation.samples_file import Sample, read_samples
from egrsd_ds.evaluation.score_table import as_markdown
from egrsd_ds.evaluation.summary_file import TABLE, BenchmarkResult, Result, Subject, write_summary
from egrsd_ds.rewards.verdict import UNSCORED
from egrsd_ds.tracking.files import write_atomic


@dataclass
class _Tally:
    """One problem's samples, without their text."""

    seen: set[int] = field(default_factory=set)
    lengths: list[int] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    fit: str = "whole"
    scores: list[float] = field(default_factory=list)
    rewards: dict[str, list[float]] = field(default_factory=dict)  # by function

    def add(self, sample: Sample) -> None:
        if sample.sample_index in self.seen:
            return
        self.seen.add(sample.sample_index)
        self.fit = sample.fit
        self.lengths += [] if sample.length is None else [sample.length]
        self.scores += [] if sample.status == UNSCORED else [sample.score]
        for name, reward in sample.rewards.items():
            self.rewards.setdefault(name, []).extend([] if reward is None else [reward])
        self.counts["correct"] += sample.correct
        self.counts["truncated"] += not sample.finished
        self.counts["unanswered"] += sample.status == "unanswered"
        self.counts["failed"] += sample.status not in ("graded", "unanswered")


def summarise(
    folder: Path,
    subject: Subject,
    protocol: Mapping[str, Any],
    seed: int | None,
    environment: Mapping[str, Any],
    contents: Mapping[str, str] | None = None,
) -> Result:
    """Score the folder's samples, and write its table and, last of all, its summary."""
    regrade_outdated(folder, protocol)
    tallies: dict[str, dict[int, _Tally]] = defaultdict(lambda: defaultdict(_Tally))
    for sample in read_samples(folder):
        tallies[sample.benchmark][sample.problem_index].add(sample)
    benchmarks = {
        name: _benchmark(name, protocol, sorted(tallies[name].items()))
        for name in protocol["benchmarks"]
    }
    result = Result(
        folder=folder,
        scores=_overall(benchmarks),
        benchmarks=benchmarks,
        subject=subject,
        protocol=protocol,
        seed=seed,
        departures=departures(protocol, benchmarks),
        environment=environment,
        contents=contents or {},
    )
    write_atomic(folder / TABLE, as_markdown(result))
    write_summary(result)
    return result


def _overall(benchmarks: Mapping[str, BenchmarkResult]) -> Scores:
    # By name, so that the order of the flags does not move the intervals.
    each = [benchmarks[name].per_problem for name in sorted(benchmarks)]
    if len(each) > 1 and len({b.fingerprint for b in benchmarks.values()}) == 1:
        # Several columns of one graded file share their problems, so they vary together.
        correct = zip(*(one.correct for one in each), strict=True)
        lengths = zip(*(one.length for one in each), strict=True)
        mean_lengths = (fmean(filter(None, row)) if any(row) else None for row in lengths)
        each = [PerProblem(tuple(map(fmean, correct)), tuple(mean_lengths))]
    return score(each)


def _benchmark(
    benchmark: str, protocol: Mapping[str, Any], numbered: Iterable[tuple[int, _Tally]]
) -> BenchmarkResult:
    problems = [tally for _, tally in numbered]
    names = dict.fromkeys(name for p in problems for name in p.rewards)
    rewards = {name: _mean(p.rewards.get(name, []) for p in problems) for name in names}
    k = protocol.get("samples") or min(len(p.seen) for p in problems)
    per_problem = PerProblem(
        tuple(p.counts["correct"] / len(p.seen) for p in problems),
        tuple(fmean(p.lengths) if p.lengths else None for p in problems),
    )
    passed = tuple(pass_at_k(len(p.seen), p.counts["correct"], k) for p in problems)
    scores, samples = score([per_problem]), sum(len(p.seen) for p in problems)
    return BenchmarkResult(
        fingerprint=protocol["benchmarks"][benchmark],
        k=k,
        samples=samples,
        accuracy=scores.avg,
        pass_at_k=score([PerProblem(passed, per_problem.length)]).avg,
        length=scores.avg_len,
        truncated=sum(p.counts["truncated"] for p in problems) / samples,
        unanswered=sum(p.counts["unanswered"] for p in problems) / samples,
        failed_gradings=sum(p.counts["failed"] for p in problems),
        capped=sum(p.fit == "capped" for p in problems),
        too_long=sum(p.fit == "too_long" for p in problems),
        per_problem=per_problem,
        reward=_mean(p.scores for p in problems)
        if has_custom_reward(rules_of(protocol, benchmark))
        else None,
        rewards={name: mean for name, mean in rewards.items() if mean is not None},
    )


def _mean(by_problem: Iterable[list[float]]) -> Estimate | None:
    """Over the problems that have a value, each of which counts the same."""
    means = [fmean(values) for values in by_problem if values]
    return mean_reward(means) if means else None
