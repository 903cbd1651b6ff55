"""Opens the model of `--teacher-model`, and refuses one that would read other tokens."""

from dataclasses import replace

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.objects import object_in
from egrsd_ds.errors import UserError
from egrsd_ds.models.source import ModelSource, open_source


def teacher_settings(model: ModelSettings, method: MethodSettings) -> ModelSettings | None:
    """The settings of --teacher-model, which runs in the student's dtype and attention."""
    if method.teacher_model is None:
        return None
    loaded = object_in(method.teacher_model, "teacher_model")
    has_no_files = loaded is not None and not loaded.name_or_path
    return replace(
        model,
        model=method.teacher_model,
        model_revision=method.teacher_revision,
        tokenizer=(model.tokenizer or str(model.model)) if has_no_files else None,
        adapter=None,
        stop_token=(),
    )


def open_teacher(
    model: ModelSettings, method: MethodSettings, student: ModelSource
) -> ModelSource | None:
    """Everything about it but its weights. It may have tokens that the student lacks."""
    if (settings := teacher_settings(model, method)) is None:
        return None
    try:
        source = open_source(settings)
    except UserError as error:
        message = str(error).replace("--model-revision", "--teacher-revision")
        raise type(error)(message.replace("--model ", "--teacher-model ")) from error
    theirs = source.tokenizer.get_vocab()
    ours = sorted(student.tokenizer.get_vocab().items(), key=lambda entry: entry[1])
    if differing := [(token, at) for token, at in ours if theirs.get(token) != at]:
        token, at = differing[0]
        there = f"id {theirs[token]}" if token in theirs else "absent"
        raise UserError(
            f"--teacher-model {settings.model} has another tokenizer than {model.model}: "
            f"{len(differing):,} tokens differ, such as {token!r}, which is id {at} for the "
            f"student and {there} for the teacher. Choose a teacher of the same family."
        )
    return source
