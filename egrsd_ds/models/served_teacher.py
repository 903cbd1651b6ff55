"""A teacher whose layers run on vLLM's server, and whose output layer runs here."""

import asyncio
import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from egrsd_ds.errors import RunError
from egrsd_ds.head.output import Head
from egrsd_ds.launch.heartbeat import count_as_progress
from egrsd_ds.launch.idle import idling
from egrsd_ds.models.output_layer import OutputLayer, UseHead
from egrsd_ds.models.packing import Packed
from egrsd_ds.models.teacher import Teacher, within_vocabulary
from egrsd_ds.servers.pool import Pool
from egrsd_ds.servers.server import NotFound, Server, Unfit


@dataclass(frozen=True)
class _WholeSequences:
    """A server reads each sequence by itself."""

    device: torch.device
    pads: bool = False
    shares_prompts: bool = False


@dataclass(frozen=True)
class Sample:
    """A short text, and the teacher's distribution after each of its tokens."""

    tokens: Sequence[int]
    logprobs: Tensor  # [tokens, vocabulary], in main memory
    limit: float  # the mean gap in nats that rounding explains


async def last_states(server: Server, tokens: Sequence[int], like: Tensor) -> Tensor:
    """[tokens, D] in main memory, for an output matrix `like`, whose dtype they travel in."""
    body = {
        "model": (await server.card()).name,
        "input": list(tokens),
        "task": "token_embed",
        "add_special_tokens": False,
        "use_activation": False,  # which would give each state a length of 1
        "encoding_format": "bytes_only",
        "embed_dtype": str(like.dtype).removeprefix("torch."),
        "endianness": "native",
    }
    try:
        content = await server.call("/pooling", body)
    except NotFound:
        raise Unfit("returns no hidden states, since it was not started for pooling") from None
    if (width := len(content) / len(tokens) / like.itemsize) != like.shape[1]:
        raise Unfit(
            f"returns {width:g} values a token, and the teacher's output layer takes "
            f"{like.shape[1]}. It holds another model, or pools its tokens"
        )
    return torch.frombuffer(bytearray(content), dtype=like.dtype).view(len(tokens), -1)


async def served_logprobs(server: Server, tokens: Sequence[int], output: OutputLayer) -> Tensor:
    """[tokens, vocabulary] in main memory."""
    hidden = (await last_states(server, tokens, output.weight)).to(output.weight.device)
    return output(hidden, Head.logits).log_softmax(-1).cpu()


async def check_sample(server: Server, sample: Sample, output: OutputLayer) -> None:
    """Raise `Unfit` unless the server's distributions are the sample's."""
    found, expected = await served_logprobs(server, sample.tokens, output), sample.logprobs
    gap = float((expected.exp() * (found - expected).abs()).sum(-1).mean())
    if not gap <= sample.limit:
        raise Unfit(
            f"holds another model than the teacher, or runs it in another --dtype: its "
            f"{(await server.card()).root} has log-probabilities {gap:.3g} nats a token from the "
            f"teacher's, where rounding explains {sample.limit:.3g}"
        )


class ServedTeacher(Teacher):
    """With every hidden state at hand, its entropy and its divergences are exact.

    A server that restarts between two steps may come back with another model unnoticed, so the
    `sample` goes along with each pass.
    """

    def __init__(self, pool: Pool, output: OutputLayer, sample: Sample) -> None:
        self.policy = _WholeSequences(output.weight.device)
        self._pool, self._output = pool, output
        self._check = pool.trial = functools.partial(check_sample, sample=sample, output=output)
        self._fault: RunError | None = None

    def output_head(self) -> AbstractContextManager[Head]:
        return nullcontext(self._output(torch.empty(0), lambda head, hidden: head))

    def raise_fault(self) -> None:
        if self._fault is not None:
            raise self._fault

    def _running(self) -> AbstractContextManager[None]:
        return nullcontext()

    def _readable(self, packed: Packed) -> Packed:
        return within_vocabulary(packed, self._output.vocabulary)

    def _run(self, packed: Packed, use: UseHead[Tensor]) -> Tensor:
        like = self._output.weight
        if self._fault is None:
            sequences = [each.tolist() for each in packed.ids[0].cpu().split(packed.lengths)]
            running = self._pool.start(self._states(sequences))
            count_as_progress(running)
            try:
                with idling():
                    states = running.result()
                hidden = torch.cat(states)[packed.scored.cpu()]
                return self._output(hidden.to(like.device), use)
            except RunError as error:
                self._fault = error
        return self._output(like.new_zeros(len(packed.scored), like.shape[1]), use)

    async def _states(self, sequences: Sequence[Sequence[int]]) -> list[Tensor]:
        like = self._output.weight
        reads = (functools.partial(last_states, tokens=each, like=like) for each in sequences)
        *states, _ = await asyncio.gather(*map(self._pool.run, reads), self._pool.run(self._check))
        return states  # type: ignore[return-value]
