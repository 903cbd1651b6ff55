"""Requests in the form of vLLM's /v1/completions, and the completions in its answers."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from egrsd_ds.rollout.protocol import Completion, Request, SamplingParams
from egrsd_ds.rollout.sampling import nucleus
from egrsd_ds.servers.server import NotFound, Server, Unavailable, Unfit, failure

_PATH = "/v1/completions"
_TOKENS_A_CHUNK = 128  # an answer is streamed only so that a long one shows signs of life
_PROBED_TOKENS = 5  # the likeliest after each of a probe's prompts
_FLOOR = -50.0  # below it, log-probabilities say more of a banned token's stand-in than of weights
# A server fills whatever is left out from its own flags and the model's generation_config.json.
_PLAIN = {
    "n": 1,
    "min_p": 0.0,
    "min_tokens": 0,
    "repetition_penalty": 1.0,
    "presence_penalty": 0.0,
    "frequency_penalty": 0.0,
    "watermarking": False,
    "stop": [],
    "ignore_eos": True,  # vLLM's own idea of the end, that is
    "add_special_tokens": False,
    "return_token_ids": True,
    "return_tokens_as_token_ids": True,
}


@dataclass(frozen=True)
class Target:
    """The weights that a request asks for."""

    model: str  # the served name of the model or an adapter
    salt: str  # keeps its cached prefixes apart from those of other weights under that name


@dataclass(frozen=True)
class Probe:
    """A few short prompts, and the trainer's distribution after each under one set of weights."""

    prompts: Sequence[Sequence[int]]
    logprobs: Tensor  # [prompts, vocabulary], in main memory
    limit: float  # the mean gap in nats that rounding explains

    def gap(self, ids: Tensor, logprobs: Tensor) -> float:
        """The mean one to these log-probabilities of a few tokens after each prompt."""
        own = self.logprobs.gather(1, ids.clamp(max=self.logprobs.shape[1] - 1))
        return float((own.clamp(min=_FLOOR) - logprobs.clamp(min=_FLOOR)).abs().mean())

    def gap_to(self, other: "Probe") -> float:
        logprobs, ids = other.logprobs.topk(_PROBED_TOKENS)
        return self.gap(ids, logprobs)


async def probed(server: Server, target: Target, probe: Probe) -> float:
    """The mean gap in nats between the server's log-probabilities and the trainer's.

    It asks for none of a prompt's, which end a CPU server that runs an adapter beside others.
    """
    request = Request((), 1, 0, SamplingParams(0.5, top_k=1))
    body = _body(request, target, ()) | {"prompt": probe.prompts, "logprobs": _PROBED_TOKENS}
    try:
        choices = sorted((await server.json(_PATH, body))["choices"], key=lambda x: x["index"])
        ids, logprobs = _ranked([x["logprobs"]["top_logprobs"][0] for x in choices], _PROBED_TOKENS)
    except (KeyError, IndexError, TypeError, ValueError):
        raise Unfit("returns no log-probabilities") from None
    if logprobs[:, 0].ge(0).all():
        raise Unfit("does not report plain log-probabilities. Start it without --logprobs-mode")
    return probe.gap(ids, logprobs)


async def complete(
    server: Server, target: Target, request: Request, end_tokens: Sequence[int]
) -> Completion:
    """Raises `Unavailable` if the server has lost the adapter, as one does that restarts."""
    streamed = {"stream": True, "stream_interval": _TOKENS_A_CHUNK}
    try:
        content = await server.call(_PATH, _body(request, target, end_tokens) | streamed)
    except NotFound:
        raise Unavailable("no longer has the weights that it was given") from None
    try:
        choices = _choices(content)
        tokens = tuple(token for each in choices for token in each["token_ids"] or ())
        scored = [each["logprobs"] for each in choices if each["token_ids"]]
        logprobs = tuple(float(value) for each in scored for value in each["token_logprobs"])
        tops = [top for each in scored for top in each["top_logprobs"]]
        reason = choices[-1]["finish_reason"]
    except (KeyError, IndexError, TypeError, ValueError):
        raise Unavailable("sent a completion that cannot be read") from None
    if reason not in ("stop", "length") or not tokens or len(tokens) != len(logprobs):
        raise Unavailable(f"broke a completion off, with the reason {reason!r}")
    finished = tokens[-1] in end_tokens
    if not finished and len(tokens) != request.max_tokens:
        raise Unfit(
            f"ended a completion after {len(tokens):,} of {request.max_tokens:,} tokens, by a "
            "limit or a stop token of its own. Start it with --generation-config vllm"
        )
    kept = None
    if request.params.masks:
        ids, ranked = _ranked(tops, request.params.top_k)
        kept = ids.masked_fill(~nucleus(ranked, request.params), -1).int().numpy()
    return Completion(tokens, logprobs, finished, kept)


def _body(request: Request, target: Target, end_tokens: Sequence[int]) -> dict[str, Any]:
    params = request.params
    return _PLAIN | {
        "model": target.model,
        "cache_salt": hashlib.sha256(target.salt.encode()).hexdigest(),
        "prompt": list(map(int, request.prompt)),
        "max_tokens": request.max_tokens,
        "seed": request.seed,
        "temperature": params.temperature,
        "top_p": params.top_p,
        "top_k": params.top_k,
        "stop_token_ids": list(end_tokens),
        "logprobs": params.top_k if params.masks else 0,
    }


def _choices(content: bytes) -> list[dict[str, Any]]:
    """From a stream of server-sent events, in which an error comes under the status 200."""
    events = [line[5:].strip() for line in content.splitlines() if line.startswith(b"data:")]
    choices = []
    for event in (event for event in events if event != b"[DONE]"):
        if error := (chunk := json.loads(event)).get("error"):
            raise failure(int(error["code"]), _PATH, event)
        choices += chunk["choices"]
    return choices


def _ranked(tops: Sequence[Mapping[str, float]], count: int) -> tuple[Tensor, Tensor]:
    """Ids and log-probabilities, from the likeliest down. A top also has the sampled token."""
    rows = [sorted(top.items(), key=lambda entry: -entry[1])[:count] for top in tops]
    ids = torch.tensor([[int(name.removeprefix("token_id:")) for name, _ in row] for row in rows])
    return ids, torch.tensor([[value for _, value in row] for row in rows])
