"""What `egrsd audit` takes beside the settings of `train`."""

from dataclasses import dataclass
from pathlib import Path

from egrsd_ds.config.fields import Section, setting, settings_of
from egrsd_ds.config.prompts import TeacherPromptSettings
from egrsd_ds.config.recipes import recipe_layers
from egrsd_ds.config.saved_runs import is_from_demo
from egrsd_ds.config.settings import TrainSettings

AUDITED = ("solution", "answer", "sibling", "feedback", "hindsight", "teacher_model", "context")
LEAST_ROLLOUTS = 4


@dataclass(frozen=True, kw_only=True)
class AuditSettings(Section):
    """The audit"""

    audit_problems: int = setting(64, "Training problems that are tried.", at_least=2)
    audit_rollouts: int | None = setting(
        None,
        f"The student's rollouts for each. By default --group-size, and at least {LEAST_ROLLOUTS}.",
        at_least=2,
    )
    audit_replies: int = setting(
        2, "The teacher's own replies to each, with each reference.", at_least=1
    )
    audit_references: tuple[str, ...] = setting(
        (),
        "Try only these beside the run's own. By default, all that the data allows.",
        choices=(*AUDITED, "none"),
    )

    def rollouts(self, settings: TrainSettings) -> int:
        usual = max(settings.method.spec.group_size, LEAST_ROLLOUTS)
        return max(self.audit_rollouts or usual, self.audit_replies)


def teacher_wording(settings: TrainSettings, recipe: str | Path | None) -> TeacherPromptSettings:
    """The run's, or for a method with no teacher, that which its recipes would give one."""
    if settings.method.spec.teacher_output:
        return settings.teacher_prompts
    layers = recipe_layers("demo") if is_from_demo(settings.model.model) else []
    layers += recipe_layers(recipe) if recipe else []
    usual = {each.name: each.default for each in settings_of(TeacherPromptSettings)}
    given = ((k, x) for _, values in layers for k, x in values.items() if k in usual)
    return TeacherPromptSettings(**{name: x for name, x in given if x != usual[name]})
