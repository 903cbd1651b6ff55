"""Access to weights that ZeRO-3 may have split over the ranks."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from torch import Tensor, nn

from egrsd_ds.internals.deepspeed import is_partitioned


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
