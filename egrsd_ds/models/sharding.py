"""Access to weights that ZeRO-3 may have split over the ranks."""

import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from torch import Tensor, nn

from egrsd_ds.internals import deepspeed as deepspeed_internals
from egrsd_ds.internals.deepspeed import is_partitioned, whole_shape


def is_sharded(module: nn.Module) -> bool:
    return any(map(is_partitioned, module.parameters()))


def gathered(weights: Iterable[Tensor], *, write: bool = False) -> AbstractContextManager:
    """Make `weights` whole inside the block. Every rank must enter it, and write the same."""
    sharded = [weight for weight in weights if is_partitioned(weight)]
    if not sharded:
        return nullcontext()
    from deepspeed.runtime.zero import GatheredParameters

    return GatheredParameters(sharded, modifier_rank=0 if write else None)


@contextmanager
def gathering_by_layer(model: nn.Module, layers: Iterable[nn.Module]) -> Iterator[None]:
    """Run a sharded model before DeepSpeed wraps it, with one of `layers` whole at a time.

    Unlike DeepSpeed's own hooks, these are left in good order by a pass that fails.
    """
    rest = set(model.parameters())
    with ExitStack() as stack, ExitStack() as running:
        for layer in layers if is_sharded(model) else ():
            rest -= set(layer.parameters())
            stack.enter_context(
                layer.register_forward_pre_hook(
                    lambda own, _: running.enter_context(gathered(own.parameters()))
                )
            )
            stack.enter_context(
                layer.register_forward_hook(lambda *_: running.close(), always_call=True)
            )
        for weight in (weight for weight in model.parameters() if weight in rest):
            stack.enter_context(gathered([weight]))
        yield


def unsharded_bytes(model: nn.Module) -> float:
    """What `unsharded` takes on each rank. It is infinite for a model that no engine trains."""
    split = [weight for weight in model.parameters() if is_partitioned(weight)]
    if not any(map(deepspeed_internals.is_optimized, split)):
        return math.inf
    return sum(math.prod(whole_shape(weight)) * weight.itemsize for weight in split)


@contextmanager
def unsharded(model: nn.Module, layers: Iterable[nn.Module]) -> Iterator[None]:
    """Run a ZeRO-3 engine's model on a whole, frozen copy of its weights, with no more exchanges.

    Every rank must enter it, and each may leave when it likes. The shards are never written.
    """
    trained = next(filter(deepspeed_internals.is_optimized, model.parameters()))
    deepspeed_internals.release_gathered(trained)  # a prefetch may still be filling some
    copies: dict[Tensor, nn.Parameter] = {}
    for group in [*(list(x.parameters()) for x in layers), *([x] for x in model.parameters())]:
        with gathered(new := [x for x in group if is_partitioned(x) and x not in copies]):
            copies |= {x: nn.Parameter(x.detach().clone(), requires_grad=False) for x in new}
    with ExitStack() as stack:
        stack.enter_context(deepspeed_internals.without_gathering(trained))
        for module in model.modules():
            for name, weight in list(module.named_parameters("", False, remove_duplicate=False)):
                stack.callback(setattr, module, name, weight)
                setattr(module, name, copies.get(weight, weight))
        yield
