"""One vLLM engine inside this rank's process, with one set of weights and at most one adapter."""

import gc
import json
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from safetensors.torch import save_file
from torch import Tensor

from egrsd_ds.errors import RunError, UserError, first_line
from egrsd_ds.internals.vllm import ignored_lora_layers, reload_model
from egrsd_ds.models.adapter_files import CONFIG, WEIGHTS
from egrsd_ds.models.source import ModelSource
from egrsd_ds.rollout.arrivals import NO_ARRIVALS, Arrivals
from egrsd_ds.rollout.protocol import Completion, OnDone, Request, SamplingParams
from egrsd_ds.rollout.sampling import nucleus
from egrsd_ds.rollout.vllm_process import contained, shut_down, stepping
from egrsd_ds.rollout.vllm_shape import EngineShape
from egrsd_ds.rollout.vllm_start import attempt, start_engine
from egrsd_ds.world import World


class VllmEngine:
    """A running vLLM, which every rank must make. A process has one: a new one closes the last."""

    _open: ClassVar["weakref.WeakSet[VllmEngine]"] = weakref.WeakSet()

    def __init__(self, source: ModelSource, shape: EngineShape, world: World) -> None:
        self.close_last()
        self._shape, self._end_tokens = shape, list(source.end_tokens)
        self._world = world
        self._adapter: Any = None
        self._loads, self._sleeps = 0, shape.sleeps and not shape.stays_awake
        with contained(world):
            self._engine = start_engine(source, shape, world)
            self._threads = torch.get_num_threads()  # on a GPU, vLLM takes one
        self.replica = replace(world, rank=0, size=1)  # the ranks that share its copy of the model
        if (size := shape.tensor_parallel) > 1:
            from vllm.distributed import get_tp_group

            group = get_tp_group().cpu_group
            self.replica = replace(world, rank=world.rank % size, size=size, host_group=group)
        self._finalizer = weakref.finalize(self, shut_down, self._engine)
        self._open.add(self)
        if self._sleeps:
            attempt(self._sleep, shape, world)

    @classmethod
    def close_last(cls) -> None:
        for engine in list(cls._open):
            engine.close()

    def close(self) -> None:
        self._open.discard(self)
        self._finalizer()
        self._engine = None
        gc.collect()  # the engine's parts refer to each other

    @contextmanager
    def awake(self) -> Iterator[None]:
        """`load`, `load_model` and `sample` work inside this block."""
        if not self._finalizer.alive:
            raise RunError("This vLLM engine was closed, or a newer one has taken its place.")
        if self._engine.is_sleeping():
            torch.cuda.empty_cache()  # vLLM maps its memory past torch's allocator
            self._engine.wake_up()
        with stepping(self._world.device, self._threads):
            yield
        if self._sleeps:
            self._sleep()

    def stay_awake(self) -> None:
        """From the next call on, keep the weights and the cache on the GPU."""
        self._sleeps = False

    def load(self, config: Mapping[str, Any], weights: Mapping[str, Tensor]) -> None:
        """Put an adapter in place of the last one."""
        from vllm.lora.request import LoRARequest

        self.unload()
        self._loads += 1
        # vLLM reads adapters only from files, and keeps its own copy.
        with tempfile.TemporaryDirectory(prefix="egrsd-lora-", ignore_cleanup_errors=True) as place:
            try:
                Path(place, CONFIG).write_text(json.dumps(config))
                save_file(dict(weights), Path(place, WEIGHTS))
            except Exception as error:  # safetensors has an error class of its own
                raise RunError(
                    f"Cannot write the adapter for vLLM to {place}: {error}. Set TMPDIR to a "
                    "folder with room."
                ) from error
            # Weights are cached by id and prefixes by name, so both must be new.
            adapter = LoRARequest(f"adapter-{self._loads}", self._loads, place)
            try:
                self._engine.add_lora(adapter)
            except ValueError as error:
                raise UserError(f"vLLM cannot take this adapter: {error}") from error
        self._adapter = adapter
        if ignored := self._engine.collective_rpc(ignored_lora_layers, args=(self._loads,))[0]:
            raise UserError(
                f"vLLM would leave out {len(ignored)} of the adapter's layers, such as "
                f"{ignored[0]}. Use --rollout hybrid. Or leave those out with --lora-targets."
            )

    def load_model(self, tensors: Iterable[tuple[str, Tensor]] | None) -> None:
        """Overwrite all the weights, or with None read them again from the model's files.

        After an error they are unfit to sample from, until a later call succeeds.
        """
        try:
            (missing,) = self._engine.collective_rpc(reload_model, args=(tensors,))
        except (UserError, RunError):
            raise
        except Exception as error:  # each model has a loader of its own, which may only assert
            what = "the untrained model's files" if tensors is None else "the trained weights"
            cause = first_line(error) or repr(error)
            raise RunError(f"vLLM cannot load {what}: {cause}") from error
        if missing:
            raise RunError(
                f"The weights that vLLM was given do not fill {len(missing)} of its layers, such "
                f"as {missing[0]}. Use --rollout hybrid."
            )
        if not self._engine.reset_prefix_cache(reset_running_requests=True):
            raise RunError("vLLM did not drop the prefixes that it cached for the earlier weights.")

    def rehearse(self, load: Callable[[], object]) -> None:
        """Sample with what `load` puts in, since some kernels fail only when they are first run."""
        max_length = self._shape.max_length
        request = Request((0,) * min(8, max_length - 1), 2 if max_length > 9 else 1, 0)

        def sample() -> None:
            self.sample([request], False, lambda *_: None)
            self.unload()
            awake.close()

        with ExitStack() as awake:
            # `load` may need every rank, so none begins it unless all are awake.
            for stage in (lambda: awake.enter_context(self.awake()), load, sample):
                attempt(stage, self._shape, self._world)

    def unload(self) -> None:
        if self._adapter is not None:
            self._engine.remove_lora(self._adapter.lora_int_id)
            self._adapter = None

    def sample(
        self,
        requests: list[Request],
        base: bool,
        on_done: OnDone,
        stop: Callable[[], bool] = bool,
        arrivals: Arrivals = NO_ARRIVALS,
    ) -> None:
        """Decode the requests that have this value of `base`. If it is true, no adapter is used.

        Arrivals are added to `requests`. A replica's ranks must all ask the same.
        """
        engine, running, added = self._engine, set[str](), 0
        try:
            # The ranks of a replica must leave at the same step, or the rest would wait for ever.
            while not self.replica.any(stop()):
                for index in (i for i in range(added, len(requests)) if requests[i].base == base):
                    engine.add_request(
                        str(index),
                        {"type": "token", "prompt_token_ids": list(requests[index].prompt)},
                        self._parameters(requests[index]),
                        lora_request=None if base else self._adapter,
                    )
                    running.add(str(index))
                added = len(requests)
                for output in engine.step() if running else ():
                    if output.finished:
                        running.remove(output.request_id)
                        index = int(output.request_id)
                        on_done(index, _completion(output.outputs[0], requests[index].params))
                if (arrived := arrivals.take(bool, not running)) is None and not running:
                    return
                requests += arrived or ()
        finally:
            engine.abort_request(sorted(running))

    def _parameters(self, request: Request) -> Any:
        from vllm import sampling_params

        params = request.params
        if (length := request.longest) > self._shape.max_length:
            # vLLM would cut the completion short and say nothing.
            raise RunError(f"{length} tokens do not fit vLLM's window of {self._shape.max_length}.")
        try:
            return sampling_params.SamplingParams(
                temperature=params.temperature,
                top_p=params.top_p,
                top_k=params.top_k,
                seed=request.seed,
                max_tokens=request.max_tokens,
                stop_token_ids=list(self._end_tokens),
                ignore_eos=True,  # vLLM's own idea of the end, that is
                logprobs=params.top_k if params.masks else 0,
                flat_logprobs=True,
                detokenize=False,
                output_kind=sampling_params.RequestOutputKind.FINAL_ONLY,
            )
        except Exception as error:  # it only validates, and releases differ in what they raise
            raise UserError(
                f"vLLM refuses the sampling settings: {error} --rollout hybrid takes them."
            ) from error

    def _sleep(self) -> None:
        # Level 1 parks the weights in host memory; level 2 would lose them. A CPU only pauses.
        self._engine.sleep(level=1)


def _completion(output: Any, params: SamplingParams) -> Completion:
    if output.finish_reason not in ("stop", "length"):
        raise RunError(f"vLLM ended a request with the reason {output.finish_reason!r}.")
    flat = output.logprobs  # the sampled token comes first at each position
    logprobs = tuple(flat.logprobs[start] for start in flat.start_indices)
    kept = None
    if params.masks:  # the top k follow it, from the likeliest down
        ids, ranked = (
            torch.tensor(column).view(len(logprobs), -1)[:, 1:]
            for column in (flat.token_ids, flat.logprobs)
        )
        kept = ids.masked_fill(~nucleus(ranked, params), -1).int().numpy()
    return Completion(tuple(output.token_ids), logprobs, output.finish_reason == "stop", kept)
