"""The tokens that end a reply besides end-of-sequence: the chat template's, and the user's."""

import re
import sys
from collections.abc import Collection
from typing import Any

from egrsd_ds.errors import UserError

_QUESTION, _REASONING, _REPLY, _FOLLOW_UP = "Question0", "Reasoning0", "Reply0", "Question1"
_MARKUP = re.compile(r"<.+>|\[.+\]")
_THINK_TAGS = ("<think>", "</think>")


def turn_end(tokenizer: Any, declared: Collection[int] = ()) -> int | None:
    """The token with which the chat template ends the assistant's turn, if it has one.

    It is read off rendered conversations. `declared` are the model's end-of-sequence tokens.
    Ordinary text never counts, as a reply may hold the same text.
    """
    if not tokenizer.chat_template:
        return None
    question, follow_up = ({"role": "user", "content": text} for text in (_QUESTION, _FOLLOW_UP))
    reply = {"role": "assistant", "content": _REPLY}
    reasoned = reply | dict.fromkeys(("thinking", "reasoning", "reasoning_content"), _REASONING)
    after_question = _markers(tokenizer, _between(tokenizer, [question], _QUESTION))
    within_reply = _markers(
        tokenizer, _between(tokenizer, [question, reasoned], _REASONING, _REPLY)
    )
    last = _between(tokenizer, [question, reply], _REPLY)
    earlier = _between(tokenizer, [question, reply, follow_up], _REPLY, _FOLLOW_UP)

    if last is None or earlier is None:
        candidates = _leading(tokenizer, last or earlier)
    else:
        candidates = (
            # Phi adds end-of-sequence to the last turn only, after the token that ends them all.
            [token for token in _markers(tokenizer, last) if token in _markers(tokenizer, earlier)]
            # gpt-oss ends a sampled turn with <|return|>, and rewrites that in earlier turns.
            or [token for token in _leading(tokenizer, last) if token not in after_question]
            # GLM ends a turn by opening the next.
            or _leading(tokenizer, earlier)
        )

    def rank(token: int) -> tuple[bool, bool, bool]:
        """Tells the turn's end from a tag around the reply, such as </response>."""
        special = tokenizer.added_tokens_decoder[token].special
        return token in after_question[:1], token in declared, special

    return max((t for t in candidates if t not in within_reply), key=rank, default=None)


def _between(
    tokenizer: Any, messages: list[dict[str, str]], start: str, end: str | None = None
) -> str | None:
    """What the template writes from `start` to `end`. None if it refuses or drops one of them."""
    for system in ([], [{"role": "system", "content": "System0"}]):
        try:
            text = tokenizer.apply_chat_template(
                [*system, *messages],
                tokenize=False,
                add_generation_prompt=messages[-1]["role"] == "user",
                enable_thinking=True,
            )
        except Exception:  # a template may raise anything
            continue
        _, found, rest = text.rpartition(start)
        if found and (end is None or end in rest):
            return rest.partition(end)[0] if end else rest
    return None


def _markers(tokenizer: Any, text: str | None) -> list[int]:
    """The control tokens in `text`. Some tokenizers do not flag theirs as special."""
    if not text:
        return []
    added, found = tokenizer.added_tokens_decoder, []
    for token in tokenizer.encode(text, add_special_tokens=False):
        name = added[token].content.strip() if token in added else ""
        spelled = name and name in text  # unknown text becomes a special token too
        if spelled and name not in _THINK_TAGS and (added[token].special or _MARKUP.match(name)):
            found.append(token)
    return found


def _leading(tokenizer: Any, text: str | None) -> list[int]:
    """The control token with which `text` starts, if it does."""
    added, start = tokenizer.added_tokens_decoder, (text or "").lstrip()
    return [t for t in _markers(tokenizer, text)[:1] if start.startswith(added[t].content.strip())]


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
