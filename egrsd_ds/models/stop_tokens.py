"""The tokens that end a reply besides end-of-sequence: the chat template's, and the user's."""

import re
import sys
from collections.abc import Collection
from typing import Any

from egrsd_ds.config.reasoning import THINK
from egrsd_ds.data.chat_template import (
    ASKS,
    ASKS_AGAIN,
    FOLLOW_UP,
    QUESTION,
    REPLIES,
    REPLY,
    ChatTemplate,
)
from egrsd_ds.data.reasoning_marks import reasoning_marks
from egrsd_ds.errors import UserError

_MARKUP = re.compile(r"<.+>|\[.+\]")


def turn_end(tokenizer: Any, declared: Collection[int] = ()) -> int | None:
    """The token with which the chat template ends the assistant's turn, if it has one.

    It is read off rendered conversations. `declared` are the model's end-of-sequence tokens.
    Ordinary text never counts, as a reply may hold the same text.
    """
    if not tokenizer.chat_template:
        return None
    template, marks = ChatTemplate(tokenizer), reasoning_marks(tokenizer)
    reasoning_tags = (THINK.start, THINK.end, marks.start, marks.end)

    def markers(text: str | None) -> list[int]:
        added = tokenizer.added_tokens_decoder
        found = _markers(tokenizer, text)
        return [token for token in found if added[token].content.strip() not in reasoning_tags]

    def leading(text: str | None) -> list[int]:
        """The control token with which `text` starts, if it does."""
        added, start = tokenizer.added_tokens_decoder, (text or "").lstrip()
        return [t for t in markers(text)[:1] if start.startswith(added[t].content.strip())]

    after_question = markers(template.between([ASKS], QUESTION))
    _, closing, _ = template.around_reasoning() or ("", "", "")
    within_reply = markers(closing)
    last = template.between([ASKS, REPLIES], REPLY)
    earlier = template.between([ASKS, REPLIES, ASKS_AGAIN], REPLY, FOLLOW_UP)

    if last is None or earlier is None:
        candidates = leading(last or earlier)
    else:
        candidates = (
            # Phi adds end-of-sequence to the last turn only, after the token that ends them all.
            [token for token in markers(last) if token in markers(earlier)]
            # gpt-oss ends a sampled turn with <|return|>, and rewrites that in earlier turns.
            or [token for token in leading(last) if token not in after_question]
            # GLM ends a turn by opening the next.
            or leading(earlier)
        )

    def rank(token: int) -> tuple[bool, bool, bool]:
        """Tells the turn's end from a tag around the reply, such as </response>."""
        special = tokenizer.added_tokens_decoder[token].special
        return token in after_question[:1], token in declared, special

    return max((t for t in candidates if t not in within_reply), key=rank, default=None)


def _markers(tokenizer: Any, text: str | None) -> list[int]:
    """The control tokens in `text`. Some tokenizers do not flag theirs as special."""
    if not text:
        return []
    added, found = tokenizer.added_tokens_decoder, []
    for token in tokenizer.encode(text, add_special_tokens=False):
        name = added[token].content.strip() if token in added else ""
        spelled = name and name in text  # unknown text becomes a special token too
        if spelled and (added[token].special or _MARKUP.match(name)):
            found.append(token)
    return found


def stop_token_id(tokenizer: Any, given: str, vocabulary: int | None) -> int:
    """The id that a value of --stop-token names. The model writes ids below `vocabulary`."""
    token = int(given) if re.fullmatch("[0-9]{1,18}", given) else _only_token(tokenizer, given)
    size = min(max(tokenizer.get_vocab().values()) + 1, vocabulary or sys.maxsize)
    if token >= size:
        raise UserError(
            f"--stop-token {given} is not in this model's vocabulary, whose ids go from 0 to "
            f"{size - 1}. Give one of those, or the text of one token."
        )
    return token


def _only_token(tokenizer: Any, text: str) -> int:
    ids = tokenizer.encode(text.encode(errors="replace").decode(), add_special_tokens=False)
    pieces = [tokenizer.decode([token], clean_up_tokenization_spaces=False) for token in ids]
    # SentencePiece starts a text with a word boundary, which alone decodes to nothing.
    if [piece for piece in pieces if piece] == [text]:
        return ids[pieces.index(text)]
    read = ", ".join(f"{p!r} (id {token})" for p, token in zip(pieces[:6], ids, strict=False))
    read = f" It is read as {read}{', ...' * (len(ids) > 6)}." if ids else ""
    newline = " In bash, a newline is $'\\n'." if "\\n" in text else ""
    raise UserError(
        f"--stop-token {text!r} is not one token of this model.{read} Give the text of one "
        f"token, or its id.{newline}"
    )
