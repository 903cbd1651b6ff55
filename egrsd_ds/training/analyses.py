"""For `--teacher-prompt reason_first`: what the base model writes about each reference."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from egrsd_ds.config.rollout import SamplingSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rollout.protocol import Request, Sampler, SamplingParams
from egrsd_ds.training.prompt_builder import PromptBuilder

K = TypeVar("K")


def sample_analyses(
    problems: Mapping[K, Problem],
    seed: Callable[[K], int],
    prompts: PromptBuilder,
    sampling: SamplingSettings,
    source: ModelSource,
    sampler: Sampler,
    stop: Callable[[], bool] = bool,
) -> dict[K, str]:
    """The analysis of each problem, if the teacher's prompt has one. Every rank must call this."""
    teacher = prompts.teacher
    if teacher is None or not teacher.needs_analysis:
        return {}
    params, requests = SamplingParams(sampling.temperature, sampling.top_p, sampling.top_k), []
    for key, problem in problems.items():
        length = min(teacher.settings.analysis_tokens, prompts.room(problem))
        prompt = teacher.analysis_prompt(problem, prompts.max_length - length)
        requests.append(Request(prompt.ids, length, seed(key), params, base=True))
    futures = dict(zip(problems, sampler.submit(requests), strict=True))
    sampler.wait(stop)
    return {
        k: source.text(each.result().tokens) for k, each in futures.items() if not each.cancelled()
    }
