"""Gives a completion that hit its cap a few more tokens, in which to state an answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from egrsd_ds.config.reasoning import ReasoningMarks
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rollout.protocol import (
    Completion,
    OnDone,
    Request,
    Sampler,
    SamplingParams,
    stream_seed,
)

_OPENING = "\\boxed{"


@dataclass(frozen=True)
class AnswerForcing:
    """With `tokens` of 0 it changes nothing."""

    source: ModelSource
    marks: ReasoningMarks
    tokens: int
    opening: str | None = None  # the start of the answer

    @property
    def reserve(self) -> int:
        """Tokens that may follow a completion, at most."""
        if not self.tokens:
            return 0
        return self.tokens + max(len(self._bridge(reasoning)) for reasoning in (True, False))

    def generate(
        self,
        sampler: Sampler,
        requests: Sequence[Request],
        reasoning_open: Sequence[bool],
        distribution: SamplingParams,
        on_done: OnDone,
        stop: Callable[[], bool],
    ) -> None:
        """As `Sampler.generate`. A completion that was cut off comes last, with its `forced`."""
        cut: dict[int, Completion] = {}

        def first(index: int, completion: Completion) -> None:
            (on_done if completion.finished or not self.tokens else cut.__setitem__)(
                index, completion
            )

        sampler.generate(requests, distribution, first, stop=stop)
        if not self.tokens:
            return
        indices, bridges, again = sorted(cut), [], []
        for index in indices:
            request, tokens = requests[index], cut[index].tokens
            reply = self.marks.reply(self.source.text(tokens), reasoning_open=reasoning_open[index])
            bridges.append(self._bridge(reasoning=reply is None))
            prompt = (*request.prompt, *tokens, *bridges[-1])
            again.append(Request(prompt, self.tokens, stream_seed(request.seed)))

        def second(at: int, answer: Completion) -> None:
            on_done(indices[at], replace(cut[indices[at]], forced=bridges[at] + answer.tokens))

        sampler.generate(again, replace(distribution, masks=False), second, stop=stop)

    def _bridge(self, reasoning: bool) -> tuple[int, ...]:
        text = (self.marks.closing if reasoning else "\n\n") + (self.opening or _OPENING)
        return tuple(self.source.tokenizer.encode(text, add_special_tokens=False))
