"""Runs training's teacher and head over the traces, each rank over its share.

Three passes tell the two causes of the log-ratio apart:

    teacher's weights, teacher's prompt  ┐ the context
    teacher's weights, student's prompt  ┤
    student's weights, student's prompt  ┘ the adapter
"""

import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file

from egrsd_ds.config.diagnose_settings import DiagnoseSettings
from egrsd_ds.config.model import LoraSettings
from egrsd_ds.data.order import balance, micro_batches
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.prompts import Prompt
from egrsd_ds.diagnostics.traces import Scored, Trace
from egrsd_ds.errors import RunError, UserError
from egrsd_ds.launch.heartbeat import note_progress
from egrsd_ds.models.activations import MICRO_BATCH_TOKENS
from egrsd_ds.models.adapter_weights import SavedAdapter
from egrsd_ds.models.loading import load_policy
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from egrsd_ds.models.packing import pack
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.teacher import Teacher
from egrsd_ds.models.teacher_model import teacher_settings
from egrsd_ds.models.verification import describe_path
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import stream_seed
from egrsd_ds.terminal import progress
from egrsd_ds.training.analyses import sample_analyses
from egrsd_ds.training.prompt_builder import PromptBuilder
from egrsd_ds.training.references import given_reference
from egrsd_ds.world import World

logger = logging.getLogger(__name__)

_ANALYSIS = 3  # the purpose of these random streams; training has 0 and 1, evaluation 2
_PLANNED_AT_ONCE = 512  # traces whose prompts are held in memory


@dataclass(frozen=True)
class _Row:
    scores: np.ndarray  # [4, T], in the order of `Scored`
    reference_cut: bool


class Scorer:
    """Scores traces. `teacher_file` holds a moving teacher; without it the adapter is off."""

    def __init__(
        self,
        settings: DiagnoseSettings,
        source: ModelSource,
        teacher_source: ModelSource | None,
        prompt_builder: PromptBuilder,
        teacher_file: Path | None,
        world: World,
    ) -> None:
        assert prompt_builder.teacher is not None
        self._settings, self._source, self._world = settings, source, world
        self._prompt_builder, self._prompts = prompt_builder, prompt_builder.teacher
        model = settings.evaluation.model
        self._policy = policy = load_policy(source, model, world.device, world=world)
        logger.info("%s", describe_path(policy))
        moving, other = teacher_file is not None, None
        if model.adapter:
            saved = SavedAdapter(model.adapter, world)
            self._adapter = LoraAdapter.from_weights(policy, saved, moving_teacher=moving)
        else:  # the teacher needs one to switch off
            self._adapter = LoraAdapter(policy, new_lora_config(policy, LoraSettings(lora_rank=1)))
        if teacher_source and (other_model := teacher_settings(model, settings.scoring)):
            other = load_policy(teacher_source, other_model, world.device, world=world)
        self._teacher = Teacher(policy, self._adapter, other)
        self._pads = not (policy.packed_path and self._teacher.policy.packed_path)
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
        budget, rows = MICRO_BATCH_TOKENS[self._world.device.type], {}
        with progress("Scoring", len(own)) as show, torch.no_grad():
            for start in range(0, len(own), _PLANNED_AT_ONCE):
                indices = own[start : start + _PLANNED_AT_ONCE]
                part = [traces[index] for index in indices]
                plain = [self._prompt_builder.student.prompt(trace.problem).ids for trace in part]
                shown = [self._shown(traces[i], analyses.get(i, "")) for i in indices]
                sizes = [len(p.ids) + len(t.tokens) for p, t in zip(shown, part, strict=True)]
                for group in micro_batches(range(len(part)), sizes, budget, padded=self._pads):
                    found = self._passes(
                        [part[at].tokens.tolist() for at in group],
                        [shown[at].ids for at in group],
                        [plain[at] for at in group],
                    )
                    for at, scores in zip(group, found, strict=True):
                        rows[indices[at]] = _Row(scores, shown[at].cut)
                    show(len(rows), "")
                    note_progress()
        rows = self._world.gather(rows)
        if not self._world.is_rank_zero:
            return None
        columns = np.concatenate([rows[index].scores for index in range(len(traces))], axis=1)
        if not np.isfinite(columns).all():
            raise RunError("The model gave scores that are not finite. Try --dtype float32.")
        notes = []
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

    def _shown(self, trace: Trace, analysis: str) -> Prompt:
        problem, context = trace.problem, self._settings.method.spec.context
        if context == "none":
            return self._prompt_builder.student.prompt(problem)
        if reference := given_reference(context, problem):
            problem = replace(problem, solution=reference.solution)
        return self._prompts.prompt(
            problem, self._prompt_builder.max_length - len(trace.tokens), analysis
        )

    def _passes(
        self,
        tokens: list[list[int]],
        teacher_prompts: list[tuple[int, ...]],
        student_prompts: list[tuple[int, ...]],
    ) -> list[np.ndarray]:
        shown, plain = (
            pack(list(zip(prompts, tokens, strict=True)), self._world.device)
            for prompts in (teacher_prompts, student_prompts)
        )
        temperature = self._settings.scoring.spec.score_temperature
        with self._teacher.active():
            teacher, no_context = (self._teacher.scores(x, temperature) for x in (shown, plain))
        student = no_context
        if self._settings.evaluation.model.adapter or self._teacher.other is not None:
            student = Teacher(self._policy, self._adapter).scores(plain, temperature)
        columns = teacher[:, 1], teacher[:, 0], no_context[:, 0], student[:, 0]
        joined = torch.stack(columns).float().cpu().numpy()
        return np.split(joined, np.cumsum(plain.counts)[:-1], axis=1)

    def _analyses(self, problems: dict[int, Problem]) -> dict[int, str]:
        evaluation, source = self._settings.evaluation, self._source
        rows = evaluation.rollout.rollout_batch_size
        sampler = HybridSampler(self._policy, self._adapter, self._world, source.end_tokens, rows)
        return sample_analyses(
            problems,
            functools.partial(stream_seed, evaluation.run.seed, _ANALYSIS),
            *(self._prompt_builder, self._settings.sampling, source, sampler),
        )
