"""The whole settings of `egrsd diagnose`: an evaluation's, a teacher's and the report's own."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from egrsd_ds.config.documents import read_yaml
from egrsd_ds.config.eval_settings import (
    ALIASES,
    EvalSettings,
    resolve_evaluation,
    run_folder_of,
    training_config,
)
from egrsd_ds.config.evaluation import CompletionFileSettings
from egrsd_ds.config.fields import Section, flag, setting, settings_of
from egrsd_ds.config.layers import merge
from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.config.prompts import TeacherPromptSettings, check_placeholders
from egrsd_ds.config.recipes import recipe_layers
from egrsd_ds.config.rollout import SamplingSettings
from egrsd_ds.config.run_folder import SETTINGS, checkpoint_folders
from egrsd_ds.config.saved_runs import is_from_demo, result_of, trained_folder
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.errors import UserError

S = TypeVar("S", bound=Section)

MAX_WINDOW = 256  # the page is given the normaliser for every window up to the one in use
_FILE_ONLY = ("completion_column", "reasoning_column", "reasoning_open")
_SELECTING = ("benchmark", "limit", "samples", "max_new_tokens")
_SAMPLING_ONLY = (
    "eval_force_answer",
    *("quick", "benchmark_dir", "benchmark_config", "benchmark_split", "solution_column"),
    *("problem_template", "answer_format", "reader"),
    *("eval_temperature", "eval_top_p", "eval_top_k", "stop_token", "rollout", "tensor_parallel"),
    *("rollout_server", "server_timeout", "publish_dir"),
)


@dataclass(frozen=True, kw_only=True)
class ReportSettings(Section):
    """The report"""

    run: str | None = setting(None, "A training run's folder: use its newest checkpoint.")
    completions: str | None = setting(
        None, "Score these and sample nothing: an evaluation's folder, or a file made elsewhere."
    )
    gamma: float | None = setting(None, "γ. By default the run's, else 0.3.", at_least=0)
    window: int | None = setting(
        None, "W. By default the run's, else 0.", at_least=0, at_most=MAX_WINDOW
    )
    epsilon: float | None = setting(None, "ε. By default the run's, else 0.2.", at_least=0, below=1)
    teacher_model: str | None = setting(None, "Another model as teacher. By default, the run's.")
    teacher_revision: str | None = setting(None, "That model's branch, tag or commit.")
    token_weights: str | None = setting(
        None, "Your own gate, as in training. By default, the run's."
    )
    largest_entropy: float | None = setting(
        None,
        "Normalise by this many nats, such as a step's `entropy_max`. By default, by the largest "
        "entropy in the report.",
        at_least=1,
    )
    tau_low: float = setting(0.05, "Normalised entropy up to this is low.", at_least=0, below=1)
    tau_high: float = setting(0.2, "Normalised entropy from this is high.", above=0, at_most=1)
    overlay: tuple[str, ...] = setting((), "More training runs whose curves are drawn.")
    traces: int = setting(40, "Completions in the page's viewer, at most.", at_least=1)
    max_length: int | None = setting(
        None, "Tokens of prompt and completion together. By default, the model's limit.", at_least=8
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tau_low >= self.tau_high:
            raise UserError(f"--tau-low {self.tau_low} must be below --tau-high {self.tau_high}.")


@dataclass(frozen=True)
class Selection:
    """The part of saved completions that the flags ask for."""

    benchmark: tuple[str, ...] = ()
    limit: int | None = None
    samples: int | None = None
    max_new_tokens: int | None = None


@dataclass(frozen=True, kw_only=True)
class DiagnoseSettings:
    evaluation: EvalSettings
    report: ReportSettings
    method: MethodSettings  # as in training, which is where the teacher and the gate come from
    max_steps: int | None  # of training, for a schedule of γ
    teacher_prompts: TeacherPromptSettings
    sampling: SamplingSettings  # training's, with which `reason_first` writes its analysis
    file: CompletionFileSettings = field(default_factory=CompletionFileSettings)
    selection: Selection = field(default_factory=Selection)

    @property
    def scoring(self) -> MethodSettings:
        """The teacher's weights and the gate: those of the flags, or else the run's."""
        named = self.report if self.report.teacher_model else self.method
        return MethodSettings(
            teacher_model=named.teacher_model,
            teacher_revision=named.teacher_revision,
            token_weights=self.report.token_weights or self.method.token_weights,
            score_temperature=self.method.score_temperature,
        )


def resolve_diagnosis(recipe: str | None = None, **given: Any) -> DiagnoseSettings:
    """The adapter's run gives way to the recipe, and that to `given`."""
    given = {ALIASES.get(name, name): value for name, value in given.items()}
    report, file = _section(ReportSettings, given), _section(CompletionFileSettings, given)
    _check_source(report, given)
    own = {*vars(report), *vars(TeacherPromptSettings()), *_FILE_ONLY}
    flags = {name: value for name, value in given.items() if name not in own}
    if report.run:
        if flags.get("adapter"):
            raise UserError("Give --run or --adapter, not both. A checkpoint is an --adapter.")
        flags["adapter"] = str(_newest_weights(Path(report.run).expanduser()))
    evaluation = resolve_evaluation(recipe or _saved_recipe(report.completions, flags), **flags)
    if evaluation.target.run or evaluation.target.base:
        raise UserError(
            "A report is about one model. Give one --adapter, and no `base` or `run` in the recipe."
        )

    adapter = evaluation.model.adapter
    saved = (training_config(run_folder_of(adapter)) if adapter else None) or {}
    demo = recipe_layers("demo") if is_from_demo(evaluation.model.model) else []
    layers = [*demo, ("the adapter's run", saved), *(recipe_layers(str(recipe)) if recipe else ())]
    declared = TrainSettings.declared()
    trained = merge(
        ((source, {k: v for k, v in values.items() if k in declared}) for source, values in layers),
        declared,
    ).values
    if trained.get("teachers") and not report.teacher_model:
        raise UserError(
            "This run had a teacher for each row, and a report is about one. Name it with "
            "--teacher-model. An adapter must first be merged by `egrsd export`."
        )
    # A method with no teacher drops the wording of one, and the report needs some.
    wording = {name: value for _, values in demo for name, value in values.items()}
    if _section(MethodSettings, trained).spec.teacher_output:
        wording |= trained
    teacher_prompts = _section(TeacherPromptSettings, wording | given)
    check_placeholders(vars(teacher_prompts))
    chosen = {name: getattr(evaluation.protocol, name) for name in _SELECTING if name in given}
    return DiagnoseSettings(
        evaluation=evaluation,
        report=report,
        method=_section(MethodSettings, trained),
        max_steps=trained.get("max_steps"),
        teacher_prompts=teacher_prompts,
        sampling=_section(SamplingSettings, trained),
        file=file,
        selection=Selection(**chosen) if report.completions else Selection(),
    )


def _section(kind: type[S], values: Mapping[str, Any]) -> S:
    return kind(**{s.name: values[s.name] for s in settings_of(kind) if s.name in values})


def _check_source(report: ReportSettings, given: Mapping[str, Any]) -> None:
    if not report.completions:
        for name in given.keys() & _FILE_ONLY:
            raise UserError(f"{flag(name)} needs --completions, the file that it describes.")
        return
    if not Path(report.completions).expanduser().exists():
        raise UserError(f"--completions {report.completions}: no such file or folder.")
    for name in given.keys() & _SAMPLING_ONLY:
        raise UserError(f"{flag(name)} has no effect with --completions, as nothing is sampled.")


def _newest_weights(run: Path) -> Path:
    if training_config(run) is None:
        raise UserError(
            f"--run {run} has no config.yaml of `egrsd train`. Give a training run's --output-dir, "
            "an adapter as --adapter, or an evaluation as --completions."
        )
    if checkpoints := checkpoint_folders(run):
        return checkpoints[max(checkpoints)]
    if not result_of(run).is_dir():
        raise UserError(f"--run {run} has no checkpoint yet. --overlay {run} draws its curves.")
    return result_of(run)


def _saved_recipe(completions: str | None, flags: Mapping[str, Any]) -> str | None:
    """The settings of the evaluation that made the samples, unless flags name another model."""
    if completions is None:
        return None
    path = Path(completions).expanduser()
    if path.name in ("samples.jsonl", "summary.json"):
        path = path.parent
    file = path / SETTINGS
    if not file.is_file() or not file.read_bytes().startswith(b"command: eval\n"):
        return None
    saved = read_yaml(file)
    for name in flags.keys() & {"model", "adapter"}:
        same = [saved.get(name)]
        if name == "model" and trained_folder(saved.get("adapter")):
            same.append(saved["adapter"])
        ours, *theirs = (Path(str(x)).expanduser().resolve() for x in (flags[name], *same))
        if ours not in theirs:
            return None
    return str(file)
