"""The chat template of a multimodal checkpoint that keeps it in its processor's files only."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from egrsd_ds.config.documents import read_json
from egrsd_ds.data.chat_template import ASKS, ChatTemplate
from egrsd_ds.errors import UserError

_FILES = ("processor_config.json", "chat_template.json")  # in the processor's order of precedence


def adopt_processor_template(tokenizer: Any, location: str, revision: str | None) -> None:
    """Give a tokenizer with no template the processor's, without loading the image libraries."""
    if tokenizer.chat_template or (template := _stored(location, revision)) is None:
        return
    tokenizer.chat_template = template
    # A processor lets its tokenizer add the start token wherever the template writes none.
    if tokenizer.encode("1")[:1] == [tokenizer.bos_token_id]:
        with suppress(Exception):  # a template that raises is reported with the first prompt
            if not ChatTemplate(tokenizer).render([ASKS]).startswith(tokenizer.bos_token):
                tokenizer.chat_template = "{{ bos_token }}" + template


def _stored(location: str, revision: str | None) -> str | None:
    from transformers.utils import cached_file

    for name in _FILES:
        file = cached_file(
            location,
            name,
            revision=revision,
            _raise_exceptions_for_missing_entries=False,
            _raise_exceptions_for_connection_errors=False,
        )
        if template := file and read_json(Path(file)).get("chat_template"):
            template = template.get("default") if isinstance(template, dict) else template
            if not isinstance(template, str):
                raise UserError(f"{file} has no default template. Give one with --chat-template.")
            return template
    return None
