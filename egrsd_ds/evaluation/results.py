"""A result folder: `summary.json` and `samples.jsonl`. docs/evaluation.md lists their fields."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from egrsd_ds.config.reasoning import THINK, ReasoningMarks
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.intervals import Estimate
from egrsd_ds.evaluation.scores import PerProblem, Scores
from egrsd_ds.rewards.verdict import FIRST_GRADER_VERSION, GRADER_VERSION
from egrsd_ds.tracking.files import write_json

FORMAT_VERSION = 1
SUMMARY, SAMPLES, TABLE = "summary.json", "samples.jsonl", "table.md"

Key = tuple[str, int, int]  # benchmark, problem index, sample index


@dataclass(frozen=True, kw_only=True)
class Sample:
    """One line of `samples.jsonl`."""

    benchmark: str
    problem_index: int  # among the benchmark's usable rows, from 0, whatever --limit is
    sample_index: int
    problem: str
    gold: str
    solution: str = ""  # the reference solution, where the benchmark has one
    system: str = ""  # the problem's own system message
    completion: str
    length: int | None = None  # tokens, with the end token; None if not sampled or not known
    finished: bool = True  # False: cut off
    forced: bool = False  # `completion` ends in a forced answer, which is not among its tokens
    reasoning_open: bool = False  # the prompt opened the reasoning
    reasoning_start: str = THINK.start  # the marks that it was graded by
    reasoning_end: str = THINK.end
    fit: str = "whole"  # "capped": less room than max_new_tokens; "too_long": not sampled
    answer: str | None = None  # as extracted
    correct: bool = False
    score: float = 0.0
    status: str = "unanswered"  # a `Verdict`'s
    detail: str = ""
    grader_version: int = GRADER_VERSION  # of the rules that gave the verdict
    token_ids: tuple[int, ...] = ()  # the completion's, with the end token
    row: Mapping[str, Any] = field(default_factory=dict)  # kept only for a reward function

    @property
    def key(self) -> Key:
        return self.benchmark, self.problem_index, self.sample_index

    @property
    def marks(self) -> ReasoningMarks:
        return ReasoningMarks(self.reasoning_start, self.reasoning_end)


@dataclass(frozen=True, kw_only=True)
class Subject:
    """What was evaluated. A run's untrained model has its run, no adapter, and step 0."""

    model: str | None = None  # None for completions made elsewhere
    model_revision: str | None = None
    adapter: str | None = None
    adapter_sha256: str | None = None
    step: int | None = None
    training_run: str | None = None  # its folder
    training_run_id: str | None = None  # in MLflow
    training_settings: Mapping[str, Any] = field(default_factory=dict)  # from its config.yaml
    # `data` is the fingerprint of the data as read; `count` and `fingerprint` are of the rows used.
    training_rows: Mapping[str, Any] = field(default_factory=dict)
    graded_from: str | None = None  # what `egrsd grade` read


@dataclass(frozen=True, kw_only=True)
class BenchmarkResult:
    fingerprint: str  # of the problems used; results with equal ones can be paired
    k: int  # of pass@K
    samples: int  # in all
    accuracy: Estimate  # avg@K, percent
    pass_at_k: Estimate  # percent
    length: Estimate | None  # tokens
    truncated: float  # share of the samples, from 0 to 1
    unanswered: float  # share
    failed_gradings: int  # samples whose grading was killed or failed
    capped: int  # problems with less room than max_new_tokens
    too_long: int  # problems that do not fit the model, counted as wrong
    per_problem: PerProblem


@dataclass(frozen=True, kw_only=True)
class Result:
    """One model's scores on some benchmarks."""

    folder: Path
    scores: Scores
    benchmarks: Mapping[str, BenchmarkResult]
    subject: Subject
    protocol: Mapping[str, Any]  # what must be equal for a fair comparison, by setting's name
    seed: int | None = None
    departures: tuple[str, ...] = ()  # from the paper's protocol, in words
    environment: Mapping[str, Any] = field(default_factory=dict)  # engine, dtype, ranks
    grader_version: int = GRADER_VERSION

    @property
    def quick(self) -> bool:
        return bool(self.protocol.get("quick"))

    @property
    def avg(self) -> float:
        return self.scores.avg.value

    @property
    def avg_len(self) -> float | None:
        return None if self.scores.avg_len is None else self.scores.avg_len.value

    @property
    def eff(self) -> float | None:
        return None if self.scores.eff is None else self.scores.eff.value

    def metrics(self) -> dict[str, float]:
        """The scores by flat names that MLflow accepts. Quick ones start with `quick/`."""
        values = _flat(vars(self.scores))
        for name, benchmark in self.benchmarks.items():
            shown = {key: getattr(benchmark, key) for key in _BENCHMARK_METRICS}
            values |= {f"{name}/{key}": value for key, value in _flat(shown).items()}
        return {("quick/" if self.quick else "") + name: value for name, value in values.items()}


_BENCHMARK_ESTIMATES = ("accuracy", "pass_at_k", "length")
_BENCHMARK_METRICS = (*_BENCHMARK_ESTIMATES, "truncated", "unanswered")


def _flat(values: Mapping[str, Estimate | float | None]) -> dict[str, float]:
    flat: dict[str, float] = {}
    for name, item in values.items():
        if isinstance(item, Estimate):
            flat |= {name: item.value, f"{name}_low": item.low, f"{name}_high": item.high}
        elif item is not None:
            flat[name] = item
    return flat


def write_summary(result: Result) -> None:
    """Write `summary.json`, which marks the folder as finished."""
    benchmarks = {}
    for name, benchmark in result.benchmarks.items():
        rest = {k: v for k, v in asdict(benchmark).items() if k not in _BENCHMARK_ESTIMATES}
        benchmarks[name] = {
            **_spelled(benchmark, _BENCHMARK_ESTIMATES),
            "problems": len(benchmark.per_problem.correct),
            **rest,
        }
    summary = {
        "format_version": FORMAT_VERSION,
        "quick": result.quick,
        **_spelled(result.scores, tuple(vars(result.scores))),
        "departures": result.departures,
        "protocol": result.protocol,
        "grader_version": result.grader_version,
        "seed": result.seed,
        "environment": result.environment,
        "evaluated": asdict(result.subject),
        "benchmarks": benchmarks,
    }
    write_json(result.folder / SUMMARY, summary)


def read_result(path: str | Path) -> Result:
    """The result in a folder, or in a `summary.json` wherever it lies."""
    path = Path(path).expanduser()
    file = path / SUMMARY if path.is_dir() else path
    try:
        summary = json.loads(file.read_text(encoding="utf-8"))
        check_version(summary["format_version"], file)
        return Result(
            folder=file.parent,
            scores=Scores(**_estimates(summary, ("avg", "avg_len", "eff"))),
            benchmarks={name: _benchmark(b) for name, b in summary["benchmarks"].items()},
            subject=Subject(**_known(Subject, summary["evaluated"])),
            protocol=summary["protocol"],
            seed=summary["seed"],
            departures=tuple(summary["departures"]),
            environment=summary["environment"],
            grader_version=int(summary.get("grader_version", FIRST_GRADER_VERSION)),
        )
    except FileNotFoundError:
        raise UserError(
            f"There is no {file}. Give the --output-dir of an evaluation that has finished."
        ) from None
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror}.") from None
    except UserError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"{file} is not a summary of `egrsd eval` ({error!r}).") from None


def check_version(version: int, file: Path) -> None:
    if version > FORMAT_VERSION:
        raise UserError(
            f"{file} has format version {version}, and this egrsd-ds reads up to "
            f"{FORMAT_VERSION}. Upgrade it."
        )


def read_samples(path: str | Path) -> Iterator[Sample]:
    """A folder's or a file's samples one by one, in the order in which they finished.

    A last line that a kill cut short is passed over.
    """
    path = Path(path).expanduser()
    file = path / SAMPLES if path.is_dir() else path
    try:
        lines = file.open("rb")
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror}.") from None
    with lines:
        for number, line in enumerate(lines, start=1):
            try:
                row = _known(Sample, json.loads(line))
                row["token_ids"] = tuple(row.get("token_ids", ()))
                row.setdefault("grader_version", FIRST_GRADER_VERSION)
                yield Sample(**row)
            except (ValueError, TypeError, AttributeError):
                if line.endswith(b"\n") and line.strip():
                    raise UserError(
                        f"{file} is damaged: line {number} is not a sample. Delete that line, "
                        "and `egrsd eval` samples it again."
                    ) from None


def _spelled(owner: object, names: tuple[str, ...]) -> dict[str, Any]:
    spelled: dict[str, Any] = {}
    for name in names:
        item = getattr(owner, name)
        spelled[name] = None if item is None else item.value
        spelled[f"{name}_interval"] = None if item is None else [item.low, item.high]
    return spelled


def _estimates(stored: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {
        name: None if stored[name] is None else Estimate(stored[name], *stored[f"{name}_interval"])
        for name in names
    }


def _benchmark(stored: Mapping[str, Any]) -> BenchmarkResult:
    lists = stored["per_problem"]
    values = _known(BenchmarkResult, stored) | _estimates(stored, _BENCHMARK_ESTIMATES)
    values["per_problem"] = PerProblem(tuple(lists["correct"]), tuple(lists["length"]))
    return BenchmarkResult(**values)


def _known(kind: type, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Without the fields that a later release added."""
    names = {part.name for part in fields(kind)}
    return {name: value for name, value in stored.items() if name in names}
