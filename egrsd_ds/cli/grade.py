"""`egrsd grade`."""

import logging
from pathlib import Path

from egrsd_ds.cli.flags import Parser
from egrsd_ds.config.evaluation import CompletionFileSettings
from egrsd_ds.config.fields import flag, settings_of
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.prompts import PromptSettings
from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.errors import UserError
from egrsd_ds.terminal import quiet_libraries

logger = logging.getLogger(__name__)

_MARKS = ("reasoning_start", "reasoning_end")
_MODEL = ("model", "model_revision", "trust_remote_code")


def parser() -> Parser:
    flags = Parser(
        "egrsd grade",
        "Grade completions made elsewhere, or a finished evaluation again, without sampling. "
        "The result goes to a new folder.",
    )
    flags.add_argument(
        "source", metavar="FILE|FOLDER", help="A file of completions, or an evaluation's folder."
    )
    flags.add_argument(
        "--output-dir", metavar="FOLDER", help="Where results go. By default, a new one in runs/."
    )
    flags.add_argument(
        "--model",
        metavar="TEXT",
        help="The model that wrote them, for its reasoning marks; its weights are not read. By "
        "default an evaluation keeps its marks, and a file has think tags.",
    )
    flags.add_settings(ModelSettings, skip=vars(ModelSettings()).keys() - _MODEL[1:])
    flags.add_settings(PromptSettings, skip=vars(PromptSettings()).keys() - _MARKS)
    flags.add_settings(GradingSettings)
    flags.add_settings(CompletionFileSettings, aliases={"answer_column": "--gold-column"})
    return flags


def main(argv: list[str]) -> int:
    given = parser().given(argv)
    source, output_dir = Path(given.pop("source")).expanduser(), given.pop("output_dir", None)
    grading = {s.name: given.pop(s.name) for s in settings_of(GradingSettings) if s.name in given}
    prompts = PromptSettings(**{name: given.pop(name) for name in _MARKS if name in given})
    model = {name: given.pop(name) for name in _MODEL if name in given}
    files, marks = CompletionFileSettings(**given), prompts.marks
    if model and "model" not in model:
        raise UserError(f"{flag(next(iter(model)))} needs --model.")
    if model and marks is None:
        from egrsd_ds.data.reasoning_marks import reasoning_marks
        from egrsd_ds.models.source import open_source

        quiet_libraries()
        marks = reasoning_marks(open_source(ModelSettings(**model)).tokenizer)
        logger.info("Reasoning starts at %r and ends at %r.", marks.start, marks.end)

    from egrsd_ds.evaluation.grade_saved import grade_saved
    from egrsd_ds.evaluation.score_table import as_text

    result = grade_saved(
        source, grading, files, output_dir, marks, models_own=prompts.marks is None
    )
    print(as_text(result), flush=True)
    logger.info("The summary and every verdict are in %s.", result.folder)
    return 0
