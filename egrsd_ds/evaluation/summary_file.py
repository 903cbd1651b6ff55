"""An evaluation's `summary.json`, read and written.

- `format_version`, `quick`, `departures`, `seed`.
- `avg`, `avg_len`, `eff`: each with `NAME_interval`: [low, high].
- `protocol`: the settings that a fair comparison needs equal, and a fingerprint of each benchmark's
  problems.
- `contents`: a digest of the reward, and of a local model or tokenizer.
- `grader_version`: the version of the rules behind every verdict; 1 if absent.
- `environment`: engine, device, dtype and ranks of the last job.
- `evaluated`: `model`, `adapter`, `adapter_sha256` (for full weights, `trained_model` and
  `trained_model_sha256`, and `model` is their base), `step`, `training_run`, `training_run_id`,
  `training_settings`, `training_contents` (a digest of each input), and `training_rows`: the
  `count` and `fingerprint` of the problems trained on, and the fingerprint of the `data` as it was
  read.
- `benchmarks.NAME`: `accuracy`, `pass_at_k` (percent), `length` and `reward`, with intervals;
  `rewards` by function; `truncated` and `unanswered` (shares from 0 to 1); the counts `problems`,
  `k`, `samples`, `failed_gradings`, `capped`, `too_long`; `per_problem.correct` and
  `per_problem.length`.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.intervals import Estimate
from egrsd_ds.evaluation.metrics import PerProblem, Scores
from egrsd_ds.evaluation.samples_file import known_fields
from egrsd_ds.rewards.verdict import FIRST_GRADER_VERSION, GRADER_VERSION
from egrsd_ds.tracking.files import write_json

FORMAT_VERSION = 1
SUMMARY, TABLE = "summary.json", "table.md"


@dataclass(frozen=True, kw_only=True)
class Subject:
    """What was evaluated. A run's untrained model has its run, no `weights`, and step 0."""

    model: str | None = None  # before training; None for completions made elsewhere
    model_revision: str | None = None
    quantize: str | None = None  # as --quantize had it in this evaluation
    adapter: str | None = None
    adapter_sha256: str | None = None
    trained_model: str | None = None  # in place of `adapter`: a run's full weights
    trained_model_sha256: str | None = None
    step: int | None = None
    training_run: str | None = None  # its folder
    training_run_id: str | None = None  # in MLflow
    training_settings: Mapping[str, Any] = field(default_factory=dict)  # from its config.yaml
    # `data` is the fingerprint of the data as read; `count` and `fingerprint` are of the rows used.
    training_rows: Mapping[str, Any] = field(default_factory=dict)
    # A digest of each input of the training, by the setting that names it.
    training_contents: Mapping[str, str] = field(default_factory=dict)
    graded_from: str | None = None  # what `egrsd grade` read

    @property
    def weights(self) -> str | None:
        """The folder of what was trained."""
        return self.adapter or self.trained_model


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
    reward: Estimate | None = None  # the mean score, where the user's reward graded
    rewards: Mapping[str, Estimate] = field(default_factory=dict)  # of each of --reward-funcs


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
    contents: Mapping[str, str] = field(default_factory=dict)  # the same of the evaluation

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
            shown |= {f"rewards/{key}": mean for key, mean in benchmark.rewards.items()}
            values |= {f"{name}/{key}": value for key, value in _flat(shown).items()}
        return {("quick/" if self.quick else "") + name: value for name, value in values.items()}


_BENCHMARK_ESTIMATES = ("accuracy", "pass_at_k", "length", "reward")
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
        "contents": result.contents,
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
            subject=Subject(**known_fields(Subject, summary["evaluated"])),
            protocol=summary["protocol"],
            seed=summary["seed"],
            departures=tuple(summary["departures"]),
            environment=summary["environment"],
            grader_version=int(summary.get("grader_version", FIRST_GRADER_VERSION)),
            contents=summary.get("contents", {}),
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
    values = known_fields(BenchmarkResult, stored)
    values |= _estimates({"reward": None, **stored}, _BENCHMARK_ESTIMATES)
    values["rewards"] = {k: Estimate(**mean) for k, mean in stored.get("rewards", {}).items()}
    values["per_problem"] = PerProblem(tuple(lists["correct"]), tuple(lists["length"]))
    return BenchmarkResult(**values)
