"""An estimate and a suggestion as text."""

from collections.abc import Mapping, Sequence

from egrsd_ds.config.fields import flag
from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.config.training import most_checkpoints
from egrsd_ds.planning.parts import GB, PARTS, USABLE_SHARE, Estimate
from egrsd_ds.planning.speed import micro_batch_traffic
from egrsd_ds.planning.suggestions import ALTER_THE_RESULT, MUCH_FASTER, Suggestion
from egrsd_ds.planning.tracing import Tracer


def describe(
    settings: TrainSettings,
    plan: PlanSettings,
    tracer: Tracer,
    found: Estimate,
    seconds: Mapping[str, float],
) -> str:
    work, sizes = found.work, tracer.sizes_as(settings.model)
    trained = f"and {_count(sizes.adapter)} in the adapter" if sizes.adapter else "all trained"
    four_bit = f" ({_count(sizes.four_bit)} in 4 bits)" * bool(sizes.four_bit)
    lines = [
        f"{settings.model.model}: {_count(sizes.weights)} parameters{four_bit}, {trained}",
        f"{settings.method.method} on {plan.devices} × {plan.device} of "
        f"{plan.device_memory_gb:.4g} GB, {found.dtype}, ZeRO-{found.zero_stage}",
        f"Each rank has {work.sequences} sequences of up to {work.student:,} tokens, and up to "
        f"{work.micro_batch(work.student):,} tokens in a micro-batch.",
        "",
        *_table(found),
        "",
        f"Each column is that phase's peak. The head's tiles, up to {found.head / GB:.2f} GB, are "
        "freed before the backward pass.",
    ]
    if {"vllm", "hybrid"} <= found.phases.keys():
        lines.append("--rollout auto samples with vllm where it is installed, else with hybrid.")
    if settings.rollout.rollout_server or any(each.server for each in settings.other_teachers):
        lines.append("The servers' own devices, and any wait for them, are not counted.")
    if tracer.recurrent:
        lines.append(f"Its {tracer.recurrent} layers are counted in plain PyTorch, unfused.")
    if plan.prompt_tokens is None:
        lines.append("Prompts are taken to fill the window; --prompt-tokens gives their length.")
    if found.host:
        lines.append(f"Main memory, beside the libraries: up to {found.host / GB:.1f} GB a rank.")
    if found.traffic.micro_batch or found.traffic.step:
        each = micro_batch_traffic(settings, plan, tracer, found)
        lines.append(
            f"A rank sends {each / GB:.2f} GB for each micro-batch, and "
            f"{found.traffic.step / GB:.2f} GB for the update."
        )
    if disk := found.disk:
        most = most_checkpoints(settings.loop, 0, settings.optimizer.max_steps)
        lines.append(
            f"Disk: {disk.of_run(most) / GB:,.1f} GB, for the model and up to {most} × "
            f"{disk.checkpoint / GB:,.1f} GB of checkpoints."
        )
    if "vllm" in found.phases:
        state = "sleeps between generations" if found.vllm_sleeps else "stays awake"
        lines.append(f"vLLM {state}.")
    parts = ", ".join(f"{phase} {_time(spent)}" for phase, spent in seconds.items())
    lines.append(
        f"A rough estimate of a step at these lengths, on a typical {plan.device} device: "
        f"{_time(sum(seconds.values()))} ({parts})."
    )
    return "\n".join([*lines, _verdict(found)])


def _verdict(found: Estimate) -> str:
    """It gives only the reasons that hold."""
    usable = USABLE_SHARE * found.capacity
    peak = (
        f"the peak is {found.peak / GB:.2f} GB ({found.peak_phase}), and {USABLE_SHARE:.0%} of a "
        f"device is {usable / GB:.2f} GB."
    )
    share = (
        f"vLLM needs {found.vllm_needs / GB:.2f} GB for its weights and one window, but its share "
        f"is {found.vllm_has / GB:.2f} GB (--vllm-memory-fraction)."
    )
    reasons = [peak] * (found.peak > usable) + [share] * (found.vllm_needs > found.vllm_has)
    return f"Fits: {peak}" if found.fits else f"Does not fit: {' '.join(reasons)}"


def advise(
    best: Suggestion | None, others: Sequence[Suggestion], found: Estimate, seconds: float
) -> str:
    """Nothing, where the settings as given fit and no others are much faster."""
    if best is None:
        remedy = ", not even in 4 bits. Use more or larger devices, or a smaller model."
        first = f"No setting that was tried fits{' this run here.' if others else remedy}"
    elif found.fits and MUCH_FASTER * best.seconds > seconds:
        return ""
    else:
        first = _offer("The fastest that fits", best)
    return "\n".join([first, *(_offer("Another way", way) for way in others)])


def _offer(what: str, suggestion: Suggestion) -> str:
    changes, found = suggestion.changes, suggestion.estimate
    words = " ".join(f"{flag(name)} {str(value).lower()}" for name, value in changes.items())
    altering = [flag(name) for name in changes if name in ALTER_THE_RESULT]
    cost = "The method stays as it is."
    if altering:
        cost = f"The result changes with {' and '.join(altering)}."
    if found.host:
        cost += f" It takes up to {found.host / GB:.1f} GB of main memory a rank."
    return (
        f"{what}, with a peak of {found.peak / GB:.2f} GB and an estimated "
        f"{_time(suggestion.seconds)} a step, is below. {cost}\n  {words}"
    )


def _time(seconds: float) -> str:
    return f"{float(f'{seconds:.2g}'):,g} s"


def _table(found: Estimate) -> list[str]:
    phases = found.phases.values()
    rows = {"GB on one device": list(found.phases)}
    for part in PARTS:
        if any(part in phase for phase in phases):
            rows[part] = [f"{phase[part] / GB:.2f}" if part in phase else "-" for phase in phases]
    rows["total"] = [f"{sum(phase.values()) / GB:.2f}" for phase in phases]
    return [f"{name:<22}{''.join(f'{cell:>9}' for cell in row)}" for name, row in rows.items()]


def _count(number: int) -> str:
    if number < 1e6:
        return f"{number:,}"
    return f"{number / 1e9:.2f} B" if number >= 1e9 else f"{number / 1e6:.1f} M"
