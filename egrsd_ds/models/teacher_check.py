"""Opens a served teacher, and refuses a server that holds another model."""

import hashlib
import logging
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import torch

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.errors import UserError
from egrsd_ds.head.output import Head
from egrsd_ds.models.architecture import skeleton_of
from egrsd_ds.models.base_extras import stored_files
from egrsd_ds.models.free_memory import free_bytes
from egrsd_ds.models.loading import choose_dtype, fingerprint, load_policy
from egrsd_ds.models.lone_output_layer import load_output_layer
from egrsd_ds.models.output_layer import OutputLayer
from egrsd_ds.models.packing import pack
from egrsd_ds.models.served_teacher import Sample, ServedTeacher, check_sample, served_logprobs
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.teacher_model import BY_OUTPUT_LAYER, OtherTeacher
from egrsd_ds.servers.commands import teacher_command
from egrsd_ds.servers.identity import is_named
from egrsd_ds.servers.pool import Pool
from egrsd_ds.servers.server import Server, Unfit
from egrsd_ds.world import World

logger = logging.getLogger(__name__)

_TEXT = "A train travels sixty miles in each hour. So in three hours it goes 3 * 60 = 180 miles."
_TOKENS = 16
_CPU = torch.device("cpu")


def open_served(
    other: OtherTeacher, window: int, limit: float, timeout: float, world: World, cleanup: ExitStack
) -> tuple[ServedTeacher, str]:
    """The teacher and its fingerprint. `limit` is as in `Sample`. Every rank must call this."""
    source, settings, url = other.source, other.settings, other.spec.server
    assert source is not None and url is not None
    dtype = choose_dtype(settings.dtype, world.device)
    output = world.together(lambda: load_output_layer(source, dtype, settings.head_memory_mb))
    pool = cleanup.enter_context(world.together(lambda: Pool([url], other.server_flag, timeout)))
    tokens = (source.tokenizer.encode(_TEXT) * _TOKENS)[:_TOKENS]

    def examine() -> tuple[Sample, str]:
        logprobs, known = _run_once(source, settings, tokens, dtype)
        samples = [] if logprobs is None else [Sample(tokens, logprobs, limit)]

        async def check(server: Server) -> None:
            if samples:
                return await check_sample(server, samples[0], output)
            samples.append(Sample(tokens, await served_logprobs(server, tokens, output), limit))
            _check_name((await server.card()).root, source, output)

        pool.examine(check, teacher_command(source.location, settings, window).advice())
        return samples[0], known or BY_OUTPUT_LAYER + _digest(output)

    sample, known = world.broadcast(examine)
    return ServedTeacher(pool, output.to(world.device), sample), known


@torch.no_grad()
def _run_once(
    source: ModelSource, settings: ModelSettings, tokens: list[int], dtype: torch.dtype
) -> tuple[torch.Tensor | None, str]:
    """The whole teacher's distributions and fingerprint, if it can run in main memory."""
    skeleton = skeleton_of(source.config, source.location, source.options)
    size = sum(weight.numel() for weight in skeleton.parameters()) * dtype.itemsize
    if getattr(source.config, "quantization_config", None):
        reason = "it is quantized"
    elif 2 * size > free_bytes(_CPU, 1):
        reason = "it would take over half of this node's free memory"
    elif not _is_on_disk(source):
        reason = "some of its files are not on this node"
    else:
        try:
            policy = load_policy(source, replace(settings, attention="native"), _CPU)
        except UserError as error:
            reason = str(error).rstrip(".")
        else:
            packed = pack([(tokens[:1], [*tokens[1:], 0])], _CPU)
            return policy.run(packed, Head.logits).log_softmax(-1), fingerprint(policy)
    logger.warning(
        "The teacher's server is checked only by what it loaded, and not against a pass of %s, "
        "since %s.",
        *(settings.model, reason),
    )
    return None, ""


def _is_on_disk(source: ModelSource) -> bool:
    from huggingface_hub import try_to_load_from_cache

    location, revision = source.location, source.options["revision"]
    files = set(stored_files(source).values())
    if Path(location).is_dir():
        return all(Path(location, name).is_file() for name in files)
    return all(
        isinstance(try_to_load_from_cache(location, x, revision=revision), str) for x in files
    )


def _check_name(root: str, source: ModelSource, output: OutputLayer) -> None:
    """A folder of another name will do if it has the very same output layer."""
    if is_named(root, source.location):
        return
    if Path(root).is_dir():
        with suppress(UserError):
            theirs = load_output_layer(replace(source, location=root), output.weight.dtype)
            if theirs.weight.equal(output.weight):
                return
    raise Unfit(f"holds {root}, which is another model than {source.location}")


def _digest(output: OutputLayer) -> str:
    rows = output.weight[:: max(output.width // 256, 1)]
    return hashlib.sha256(rows.bfloat16().float().numpy().tobytes()).hexdigest()
