"""How completions are graded."""

from dataclasses import dataclass

from egrsd_ds.config.fields import Section, setting


@dataclass(frozen=True, kw_only=True)
class GradingSettings(Section):
    """Grading"""

    reward_function: str | None = setting(
        None,
        "Your own reward in place of the built-in grader: `package.module:function` or "
        "`file.py:function`, called with the completion and the whole row.",
    )
    lenient: bool = setting(
        False, "Accept whatever math-verify finds anywhere, as many published figures do."
    )
    grade_timeout: float = setting(5.0, "Seconds after which a grading is killed.", above=0)
    grade_memory_mb: int = setting(
        1024, "Memory that a grading may take before it is killed.", at_least=64
    )
    grade_workers: int | None = setting(
        None, "Grading processes for each rank. By default, from the cores.", at_least=1
    )
