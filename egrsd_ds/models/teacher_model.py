"""Opens a teacher that is another model, and refuses one that would read other tokens."""

from dataclasses import dataclass, replace

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.objects import object_in
from egrsd_ds.config.servers import TeacherSpec
from egrsd_ds.errors import UserError
from egrsd_ds.models.source import ModelSource, open_source

BY_OUTPUT_LAYER = "output layer "  # begins a fingerprint that was taken of no other weights


@dataclass(frozen=True)
class OtherTeacher:
    """Everything about it but its weights."""

    spec: TeacherSpec
    settings: ModelSettings
    source: ModelSource | None  # None for an adapter

    @property
    def server_flag(self) -> str:
        return self.spec.label if self.spec.name else "--teacher-server"


def teacher_settings(model: ModelSettings, method: MethodSettings) -> ModelSettings | None:
    """The settings of --teacher-model."""
    name = method.teacher_model
    return settings_of_teacher(model, name, method.teacher_revision) if name else None


def settings_of_teacher(model: ModelSettings, name: str, revision: str | None) -> ModelSettings:
    """It runs in the student's dtype and attention."""
    loaded = object_in(name, "teacher_model")
    has_no_files = loaded is not None and not loaded.name_or_path
    return replace(
        model,
        model=name,
        model_revision=revision,
        tokenizer=(model.tokenizer or str(model.model)) if has_no_files else None,
        adapter=None,
        stop_token=(),
    )


def open_teacher(model: ModelSettings, spec: TeacherSpec, student: ModelSource) -> OtherTeacher:
    """It may have tokens that the student lacks."""
    name, remedy = spec.model, ""
    if name is None:
        from egrsd_ds.servers.pool import require_answer

        remedy = f" Name the teacher's files too, as {spec.name}=MODEL@{spec.server}."
        (name,) = require_answer([str(spec.server)], spec.label, f"Start it first.{remedy}")
    settings = settings_of_teacher(model, name, spec.revision)
    if spec.server:
        settings = replace(settings, quantize="none")
    if spec.is_adapter:
        return OtherTeacher(spec, settings, None)
    try:
        source = open_source(settings)
    except UserError as error:
        message = str(error).replace("--model-revision", "--teacher-revision")
        raise type(error)(message.replace("--model ", f"{spec.label} ") + remedy) from error
    theirs = source.tokenizer.get_vocab()
    ours = sorted(student.tokenizer.get_vocab().items(), key=lambda entry: entry[1])
    if differing := [(token, at) for token, at in ours if theirs.get(token) != at]:
        token, at = differing[0]
        there = f"id {theirs[token]}" if token in theirs else "absent"
        raise UserError(
            f"{spec.label} {settings.model} has another tokenizer than {model.model}: "
            f"{len(differing):,} tokens differ, such as {token!r}, which is id {at} for the "
            f"student and {there} for the teacher. Choose a teacher of the same family."
        )
    return OtherTeacher(spec, settings, source)
