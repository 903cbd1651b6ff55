"""A model's small files: its configuration, tokenizer, end tokens and length limit."""

import copy
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from egrsd_ds.config.compatibility import check_four_bit_checkpoint
from egrsd_ds.config.documents import read_text
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.objects import is_in_memory, object_in
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.errors import Unreachable, UserError, first_line
from egrsd_ds.models.architecture import (
    in_four_bits,
    max_positions,
    refuse_unsupported,
    text_config,
)
from egrsd_ds.models.processor_template import adopt_processor_template
from egrsd_ds.models.stop_tokens import stop_token_id, turn_end


@dataclass(frozen=True)
class ModelSource:
    """What is known of a model without its weights."""

    location: str  # a folder, a hub id, or the description of a model that no files hold
    options: dict[str, Any]  # for every `from_pretrained`
    config: Any
    tokenizer: Any
    end_tokens: tuple[int, ...]  # all that stop sampling; the first is what closes a reply
    max_positions: int | None
    stop_token: tuple[str, ...] = ()  # those that the user added, as they were given
    tokenizer_name: str | None = None  # that of --tokenizer
    loaded: Any = None  # the model itself, if a program handed it over
    four_bit: bool = False

    def rollout(self, wanted: str) -> str:
        """What is left of --rollout, since only the hybrid engine has the same 4-bit weights."""
        if not self.four_bit:
            return wanted
        check_four_bit_checkpoint(
            self.location, {"rollout": wanted, "rollout_server": wanted == "server"}
        )
        return "hybrid"

    def max_length(self, wanted: int) -> int:
        """`wanted` tokens, or the model's own limit if that is lower."""
        return min(wanted, self.max_positions or wanted)

    def text(self, tokens: list[int] | tuple[int, ...]) -> str:
        """A completion as text. Special tokens stay, as some tokenizers' think tags are such."""
        body = tokens[:-1] if tokens and tokens[-1] in self.end_tokens else tokens
        return self.tokenizer.decode(list(body), clean_up_tokenization_spaces=False)


def locate(model: str) -> str:
    """The folder or hub id that a model's name stands for."""
    if model == "demo":
        return str(MODEL_FOLDER)
    if object_in(model, "model") is not None and is_in_memory(model):
        return str(model)
    path = Path(model).expanduser()
    if path.is_dir():
        if (path / "config.json").is_file():
            return str(path.resolve())
        if (path / "adapter_config.json").is_file():
            raise UserError(f"--model {model} is an adapter. Give it as --adapter.")
        raise UserError(f"--model {model} has no config.json, so it is not a model's folder.")
    if path.exists() or not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", model):
        raise UserError(f"--model {model} is neither a folder nor a hub id such as Qwen/Qwen3-4B.")
    return model


@contextmanager
def loading(model: str) -> Iterator[None]:
    """Turn a failure to fetch or read a model's files into a short message."""
    try:
        yield
    except UserError:
        raise
    except (OSError, ValueError) as error:
        if "trust_remote_code" in str(error):
            raise UserError(
                f"{model} comes with its own Python code. Read it, then pass --trust-remote-code."
            ) from error
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        kind = UserError if Path(locate(model)).is_dir() else Unreachable
        raise kind(f"Cannot load the model {model}: {cause}") from error


def open_source(settings: ModelSettings, chat_template: str | None = None) -> ModelSource:
    """Everything about the model but its weights."""
    location = locate(settings.model)
    template = read_text(Path(chat_template).expanduser()) if chat_template else None

    from transformers import AutoConfig, GenerationConfig

    options = {"revision": settings.model_revision, "trust_remote_code": settings.trust_remote_code}
    loaded = object_in(settings.model, "model")
    with loading(settings.model):
        config = loaded.config if loaded else AutoConfig.from_pretrained(location, **options)
        refuse_unsupported(config, settings.model)
        tokenizer = _open_tokenizer(settings, loaded, options, needs_template=template is None)
    if not tokenizer.encode("1 + 1", add_special_tokens=False):
        raise UserError(f"{settings.model} has no tokenizer files. Save its tokenizer beside it.")
    if template is not None:
        tokenizer.chat_template = template
    # Only the end tokens are taken from generation_config.json, never its sampling settings.
    ends = [
        tokenizer.eos_token_id,
        *(getattr(c, "eos_token_id", None) for c in (config, text_config(config))),
    ]
    with suppress(OSError):
        if loaded is None:
            generation = GenerationConfig.from_pretrained(location, revision=options["revision"])
        else:
            generation = getattr(loaded, "generation_config", None) or GenerationConfig()
        ends.append(generation.eos_token_id)
    flat = [token for end in ends for token in (end if isinstance(end, list) else [end])]
    declared = [token for token in flat if token is not None]
    size = getattr(text_config(config), "vocab_size", None)
    if settings.tokenizer and size and (top := max(tokenizer.get_vocab().values())) >= size:
        raise UserError(
            f"--tokenizer {settings.tokenizer} has ids up to {top:,}, but {settings.model} has "
            f"only {size:,} tokens. Give the model's own tokenizer, or resize its embeddings."
        )
    added = [stop_token_id(tokenizer, given, size) for given in settings.stop_token]
    found = (turn_end(tokenizer, declared), *declared, *added)
    end_tokens = tuple(dict.fromkeys(token for token in found if token is not None))
    if not end_tokens:
        raise UserError(
            f"{settings.model} names no end-of-sequence token in any of its files. Give one with "
            "--stop-token."
        )
    positions = max_positions(config)
    return ModelSource(
        location,
        options,
        config,
        tokenizer,
        end_tokens,
        positions,
        settings.stop_token,
        settings.tokenizer,
        loaded,
        in_four_bits(settings, config),
    )


def _open_tokenizer(
    settings: ModelSettings, loaded: Any, options: dict[str, Any], *, needs_template: bool
) -> Any:
    from transformers import AutoTokenizer

    if (given := object_in(settings.tokenizer, "tokenizer")) is not None:
        return copy.deepcopy(given)  # its chat template may be replaced
    if settings.tokenizer:
        name, options = os.path.expanduser(settings.tokenizer), options | {"revision": None}
        name = locate(name) if name == "demo" else name
    else:
        name = loaded.name_or_path if is_in_memory(settings.model) else locate(settings.model)
    if not name:
        raise UserError("This model was not loaded from files, so pass its tokenizer= too.")
    try:
        tokenizer = AutoTokenizer.from_pretrained(name, **options)
    except (OSError, ValueError) as error:
        if settings.tokenizer is None:
            raise
        raise UserError(f"Cannot load --tokenizer {name}: {first_line(error)}") from error
    if needs_template:
        adopt_processor_template(tokenizer, name, options["revision"])
    return tokenizer
