"""The settings that only `egrsd plan` has."""

from dataclasses import dataclass

from egrsd_ds.config.fields import Section, setting


@dataclass(frozen=True, kw_only=True)
class PlanSettings(Section):
    """What to plan for"""

    device_memory_gb: float | None = setting(
        None, "One device's memory. By default, this machine's.", above=0
    )
    devices: int | None = setting(
        None, "Ranks in the job. By default, this machine's GPUs, or 1.", at_least=1
    )
    device: str | None = setting(
        None,
        "By default cuda if a size is given or this machine has a GPU, and else cpu.",
        choices=("cuda", "cpu"),
    )
    prompt_tokens: int | None = setting(
        None, "The student's longest prompt. By default, it fills the window.", at_least=1
    )
    reference_tokens: int | None = setting(
        None, "The longest reference solution. By default, it fills the window.", at_least=0
    )
