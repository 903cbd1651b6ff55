"""Runs training's teacher and head over the traces, each rank over its share.

Three passes tell the two causes of the log-ratio apart:

    teacher's weights, teacher's prompt  ┐ the context
    teacher's weights, student's prompt  ┤
    student's weights, student's prompt  ┘ the weights
"""

import functools
import logging
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file

from egrsd_ds.config.diagnose_settings import DiagnoseSettings
from egrsd_ds.config.method_types import TeacherMethod
from egrsd_ds.config.model import LoraSettings
from egrsd_ds.config.training import LayoutSettings
from egrsd_ds.data.order import balance
from egrsd_ds.data.problem import Problem
from egrsd_ds.diagnostics.passes import TokenScorer, require_finite
from egrsd_ds.diagnostics.source_run import Origin
from egrsd_ds.diagnostics.traces import Scored, Trace
from egrsd_ds.errors import UserError
from egrsd_ds.launch.heartbeat import note_progress
from egrsd_ds.models.activations import MICRO_BATCH_TOKENS
from egrsd_ds.models.adapter_weights import SavedAdapter
from egrsd_ds.models.full import TEACHER
from egrsd_ds.models.loading import fingerprint, load_policy
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.models.policy import Policy
from egrsd_ds.models.source import ModelSource, open_source
from egrsd_ds.models.teacher import ModelTeacher, OwnTeacher
from egrsd_ds.models.teacher_model import teacher_settings
from egrsd_ds.models.trained_model import TrainedModel
from egrsd_ds.models.verification import describe_path
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import stream_seed
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.terminal import progress
from egrsd_ds.training.analyses import sample_analyses
from egrsd_ds.training.batch import Rollout
from egrsd_ds.training.micro_batches import MicroBatcher
from egrsd_ds.training.prompt_builder import PromptBuilder
from egrsd_ds.training.references import given_reference
from egrsd_ds.world import World

logger = logging.getLogger(__name__)

_ANALYSIS = 3  # the purpose of these random streams; training has 0 and 1, evaluation 2
_AT_ONCE = 64  # traces, between two updates of the progress bar


@dataclass(frozen=True)
class _Row:
    scores: np.ndarray  # [4, T], in the order of `Scored`
    reference_cut: bool


class Scorer:
    """Scores traces. The teacher of full weights is a second model, and never the student."""

    def __init__(
        self,
        settings: DiagnoseSettings,
        source: ModelSource,
        teacher_source: ModelSource | None,
        prompt_builder: PromptBuilder,
        origin: Origin,
        world: World,
    ) -> None:
        assert prompt_builder.teacher is not None
        self._settings, self._source, self._world = settings, source, world
        self._prompt_builder, self._prompts = prompt_builder, prompt_builder.teacher
        self._origin, model, trained = origin, origin.student(settings), origin.trained
        self._notes: list[str] = []
        self._base: Policy | None = None  # of full weights, if it is their teacher
        with trained.reading() if trained else nullcontext():
            self._policy = policy = load_policy(source, model, world.device, world=world)
        logger.info("%s", describe_path(policy))
        teacher_file = None if trained else origin.teacher_file
        moving, other = teacher_file is not None, None
        if model.adapter:
            saved = SavedAdapter(model.adapter, world)
            self._adapter = LoraAdapter.from_weights(policy, saved, moving_teacher=moving)
        else:  # the teacher needs one to switch off
            self._adapter = LoraAdapter(policy, new_lora_config(policy, LoraSettings(lora_rank=1)))
        if teacher_source and (other_model := teacher_settings(model, settings.scoring)):
            other = load_policy(teacher_source, other_model, world.device, world=world)
        elif teacher_source:
            other = self._base = self._load_base(teacher_source)
        elif trained:
            other = self._load_moving_teacher(trained)
        layout = LayoutSettings(micro_batch_tokens=MICRO_BATCH_TOKENS[world.device.type])
        self._scorer = TokenScorer(
            OwnTeacher(policy, self._adapter) if other is None else ModelTeacher(other),
            MicroBatcher(layout, 1, policy, world, in_step=False),
            settings.scoring.spec.score_temperature,
        )
        for each in filter(None, (policy, other)):
            each.register_forward_pre_hook(lambda *_: note_progress())
        if teacher_file:
            try:
                self._adapter.load_teacher(load_file(teacher_file))
            except SafetensorError as error:
                raise UserError(f"{teacher_file} is damaged: {error}") from error

    def score(self, traces: Sequence[Trace]) -> tuple[Scored, list[str]] | None:
        """The scores of all the traces, and notes on them. Only rank 0 gets them."""
        lengths = [len(trace.tokens) for trace in traces]
        own = balance(lengths, self._world.size)[self._world.rank]
        analyses = self._analyses({index: traces[index].problem for index in own})
        rows: dict[int, _Row] = {}
        with progress("Scoring", len(own)) as show:
            for start in range(0, len(own), _AT_ONCE):
                rows |= self._rows({i: traces[i] for i in own[start : start + _AT_ONCE]}, analyses)
                show(len(rows), "")
        rows = self._world.gather(rows)
        if not self._world.is_rank_zero:
            return None
        columns = np.concatenate([rows[index].scores for index in range(len(traces))], axis=1)
        require_finite(columns)
        notes = list(self._notes)
        if cut := sum(row.reference_cut for row in rows.values()):
            notes.append(
                f"For {cut:,} of {len(traces):,} completions the reference lost its middle, to "
                f"fit {self._prompt_builder.max_length:,} tokens."
            )
        if self._policy.dtype != torch.float32:
            notes.append(
                "The model ran in bfloat16, whose rounding alone moves log-probabilities. To "
                "judge a small effect, use --dtype float32."
            )
        return Scored(traces, *columns), notes

    def _load_base(self, source: ModelSource) -> Policy:
        model, world = self._settings.evaluation.model, self._world
        base = load_policy(source, model, world.device, world=world)
        if self._origin.subject.training_contents.get("model") not in (None, fingerprint(base)):
            self._notes.append(
                f"The weights of {model.model} are not those that the run began with, so δ is not "
                "training's."
            )
        return base

    @torch.no_grad()
    def _load_moving_teacher(self, trained: TrainedModel) -> Policy:
        model, world = self._origin.student(self._settings), self._world
        with trained.reading():  # unquantized, since its weights are about to be overwritten
            source = replace(self._source, four_bit=False)
            teacher = load_policy(source, model, world.device, world=world)
        weights = {k: x for k, x in teacher.model.named_parameters() if x.is_floating_point()}
        for name, values in trained.sharded(TEACHER, weights):
            weights[name].copy_(values)
        return teacher

    def _shown(self, trace: Trace, trajectory: Trajectory, analysis: str) -> Rollout:
        """With the teacher's prompts. A turn that has no hindsight gets the student's."""
        problem, method, builder = trace.problem, self._settings.method.spec, self._prompt_builder
        if method.context == "none" and not self._prompts.settings.has_context:
            return Rollout(trajectory, trajectory.prompt)
        if isinstance(method, TeacherMethod) and method.context == "hindsight" and trace.effects:
            effects = trace.effects[: len(trajectory.turns)]
            shown = builder.with_hindsight(problem, method.feedback_template, effects, trajectory)
            prompts = tuple(each.ids or trajectory.prompt for each in shown)
            return Rollout(trajectory, prompts[0], any(x.cut for x in shown), turn_prompts=prompts)
        if reference := given_reference(method.context, problem):
            problem = replace(problem, solution=reference.solution)
        room = builder.max_length - len(trajectory.response)
        prompt = self._prompts.prompt(problem, room, analysis)
        return Rollout(trajectory, prompt.ids, prompt.cut)

    def _rows(self, traces: Mapping[int, Trace], analyses: Mapping[int, str]) -> dict[int, _Row]:
        asked = self._prompt_builder.student.prompt
        trajectories = {i: trace.after(asked(trace.problem).ids) for i, trace in traces.items()}
        shown = {i: self._shown(x, trajectories[i], analyses.get(i, "")) for i, x in traces.items()}
        teacher = self._scorer.by_teacher(shown)
        plain = {index: Rollout(each, each.prompt) for index, each in trajectories.items()}
        no_context = {i: x[:, 0] for i, x in self._scorer.by_teacher(plain).items()}
        student = no_context
        if self._settings.evaluation.model.adapter or isinstance(
            self._scorer.teacher, ModelTeacher
        ):
            student = self._scorer.by_student(trajectories)
        return {
            i: _Row(np.stack([x[:, 1], x[:, 0], no_context[i], student[i]]), shown[i].reference_cut)
            for i, x in teacher.items()
        }

    def _analyses(self, problems: dict[int, Problem]) -> dict[int, str]:
        evaluation, source = self._settings.evaluation, self._source
        rows = evaluation.rollout.rollout_batch_size
        sampler = HybridSampler(self._policy, self._adapter, self._world, source.end_tokens, rows)
        if self._origin.trained and self._prompts.needs_analysis:  # the base model writes them
            base = replace(evaluation.model, tokenizer=source.location)
            writer = self._base or self._load_base(open_source(base))
            sampler = HybridSampler(writer, None, self._world, source.end_tokens, rows)
        return sample_analyses(
            problems,
            functools.partial(stream_seed, evaluation.run.seed, _ANALYSIS),
            *(self._prompt_builder, self._settings.sampling, source, sampler),
        )
