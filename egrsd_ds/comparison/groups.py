"""Sorts results into protocols, rows and seeds, and scores each row against its baseline."""

import json
import logging
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from egrsd_ds.comparison import seeds
from egrsd_ds.comparison.configuration import Configuration, configuration_of, labels
from egrsd_ds.comparison.identities import named_by_content
from egrsd_ds.config.reward import has_custom_reward
from egrsd_ds.errors import UserError, nearest
from egrsd_ds.evaluation.intervals import Estimate
from egrsd_ds.evaluation.metrics import Scores
from egrsd_ds.evaluation.summary_file import Result

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Measured:
    """A mean over seeds."""

    estimate: Estimate
    sd: float | None = None  # between seeds


@dataclass(frozen=True)
class Row:
    """One configuration. Scores are named as in MLflow: avg, avg_len, eff, NAME/accuracy."""

    label: str
    configuration: Configuration
    seeds: tuple[tuple[Result, ...], ...]  # a seed that was evaluated again has several results
    scores: Mapping[str, Measured]
    baseline: str | None = None  # its label
    differences: Mapping[str, Measured] | None = None

    @property
    def results(self) -> list[Result]:
        return [result for seed in self.seeds for result in seed]

    @property
    def trainings(self) -> int:
        return len({_training_seed(result) for result in self.results})


@dataclass(frozen=True)
class Group:
    """The rows that were evaluated alike, and so may be ranked."""

    protocol: Mapping[str, Any]
    rows: tuple[Row, ...]

    @property
    def quick(self) -> bool:
        return bool(self.protocol.get("quick"))

    @property
    def benchmarks(self) -> list[str]:
        return list(self.rows[0].results[0].benchmarks)


def accuracy_of(benchmark: str) -> str:
    return f"{benchmark}/accuracy"


def is_label(text: str, results: Sequence[Result]) -> bool:
    renamed = named_by_content(results)
    return text in labels([configuration_of(result.subject) for result in renamed]).values()


def group_results(
    results: Sequence[Result], baseline: str | Sequence[Result] | None = None
) -> list[Group]:
    """One group for each protocol. `baseline` is a label, "none", or some of the results."""
    renamed = named_by_content(results)
    if baseline is not None and not isinstance(baseline, str):
        baseline = [renamed[list(results).index(result)] for result in baseline]
    results = _without_copies(_without_regraded(renamed))
    named = labels([configuration_of(result.subject) for result in results])
    wanted = _baseline_label(baseline, named)
    groups = []
    for alike in _split(results, _protocol):
        rows = [_row(each, named) for each in _split(alike, _configuration)]
        rows = _in_reading_order(rows)
        groups.append(Group(alike[0].protocol, tuple(_against(r, rows, wanted) for r in rows)))
    return groups


def _protocol(result: Result) -> str:
    contents = {
        n: [b.fingerprint, len(b.per_problem.correct)] for n, b in result.benchmarks.items()
    }
    return json.dumps([result.protocol, contents], sort_keys=True)


def _configuration(result: Result) -> str:
    return configuration_of(result.subject).key


def _training_seed(result: Result) -> int | None:
    trained = configuration_of(result.subject).settings
    return result.subject.training_settings.get("seed") if trained else None


def _split(results: Iterable[Result], key: Callable[[Result], Hashable]) -> list[list[Result]]:
    parts: dict[Hashable, list[Result]] = {}
    for result in results:
        parts.setdefault(key(result), []).append(result)
    return list(parts.values())


def _sampling(result: Result) -> Hashable:
    return _protocol(result), _configuration(result), _training_seed(result), result.seed


def _without_regraded(results: Sequence[Result]) -> list[Result]:
    """Of one evaluation by several versions of the grader, only the newest counts."""
    newest = {
        _sampling(alike[0]): max(alike, key=lambda result: result.grader_version)
        for alike in _split(results, _sampling)
    }
    kept = []
    for result in results:
        newer = newest[_sampling(result)]
        if result.grader_version == newer.grader_version or has_custom_reward(result.protocol):
            kept.append(result)
        else:
            logger.info(
                "Left out: %s, as %s is the same evaluation by version %d of the grader.",
                *(result.folder, newer.folder, newer.grader_version),
            )
    return kept


def _without_copies(results: Sequence[Result]) -> list[Result]:
    def identity(result: Result) -> Hashable:
        outcomes = frozenset((name, b.per_problem) for name, b in result.benchmarks.items())
        return _sampling(result), outcomes

    distinct = []
    for first, *copies in _split(results, identity):
        for folder in {copy.folder for copy in copies} - {first.folder}:
            logger.info("%s repeats %s, and is counted once.", folder, first.folder)
        distinct.append(first)
    return distinct


def _baseline_label(
    baseline: str | Sequence[Result] | None, named: Mapping[str, str]
) -> str | None:
    if baseline is None:
        return None
    if isinstance(baseline, str):
        if baseline == "none" or baseline in named.values():
            return baseline
        raise UserError(
            f"--baseline {baseline!r} is no row, folder or MLflow run id."
            f"{nearest(baseline, named.values())} The rows are: {'; '.join(named.values())}."
        )
    found = list(dict.fromkeys(named[_configuration(result)] for result in baseline))
    if len(found) > 1:
        raise UserError(f"--baseline holds several rows. Name one of them: {'; '.join(found)}.")
    return found[0]


def _in_reading_order(rows: list[Row]) -> list[Row]:
    """By model, its untrained row first; then as given, with a run's checkpoints together."""
    models = [row.configuration.model for row in rows]
    runs = [row.configuration.settings or row.configuration.origin for row in rows]

    def place(row: Row) -> tuple[int, bool, int, int]:
        own = row.configuration
        run = runs.index(own.settings or own.origin)
        return models.index(own.model), not own.untrained, run, own.step or 0

    return sorted(rows, key=place)


def _row(results: list[Result], named: Mapping[str, str]) -> Row:
    by_seed = _split(results, _training_seed)
    if len(by_seed) == 1:  # then only the sampling's seed can vary
        by_seed = _split(results, lambda result: result.seed)
    configuration = configuration_of(results[0].subject)
    row = Row(named[configuration.key], configuration, tuple(map(tuple, by_seed)), {})
    scores = _overall(seeds.mean_over_seeds(_runs(row)), seeds.spread(_runs(row)))
    for name in results[0].benchmarks:
        runs = _runs(row, name)
        scores[accuracy_of(name)] = Measured(seeds.mean_over_seeds(runs).avg, seeds.spread(runs)[0])
    return replace(row, scores=scores)


def _against(row: Row, rows: Sequence[Row], wanted: str | None) -> Row:
    own = row.configuration
    untrained = Configuration(own.model, own.revision, own.quantize, None, {})
    chosen = (r for r in rows if (r.label == wanted if wanted else r.configuration == untrained))
    baseline = next(chosen, None)
    if baseline is None or baseline is row:
        return row
    differences = _overall(seeds.difference(_runs(row), _runs(baseline)), [None] * 3)
    for name in row.results[0].benchmarks:
        gain = seeds.difference(_runs(row, name), _runs(baseline, name)).avg
        differences[accuracy_of(name)] = Measured(gain)
    return replace(row, baseline=baseline.label, differences=differences)


def _overall(scores: Scores, spreads: Sequence[float | None]) -> dict[str, Measured]:
    each = zip(vars(scores).items(), spreads, strict=True)
    return {name: Measured(estimate, sd) for (name, estimate), sd in each if estimate is not None}


def _runs(row: Row, benchmark: str | None = None) -> list[seeds.Run]:
    """Each seed's problems, on one benchmark or on all."""

    def problems(result: Result) -> seeds.Run:
        each = [
            result.benchmarks[n] for n in ([benchmark] if benchmark else sorted(result.benchmarks))
        ]
        if len({one.fingerprint for one in each}) == 1:  # columns of one graded file vary together
            return seeds.averaged([[one.per_problem] for one in each])
        return [one.per_problem for one in each]

    return [seeds.averaged([problems(result) for result in seed]) for seed in row.seeds]
