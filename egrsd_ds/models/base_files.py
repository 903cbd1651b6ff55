"""The base model's own configuration and tokenizer, copied wherever training changes nothing.

transformers would write them in its newest layout, which older releases misread without a word.
"""

import json
import os
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from egrsd_ds.models.base_extras import base_file, copy_processor, copy_with_code
from egrsd_ds.models.source import ModelSource, locate

_CONFIG, _GENERATION = "config.json", "generation_config.json"
_TOKENIZER_CONFIG, _TEMPLATE = "tokenizer_config.json", "chat_template.jinja"
_TOKENIZER_FILES = (
    *(_TOKENIZER_CONFIG, _TEMPLATE, "tokenizer.json", "special_tokens_map.json"),
    *("added_tokens.json", "vocab.json", "merges.txt", "vocab.txt", "tokenizer.model"),
    *("spiece.model", "sentencepiece.bpe.model", "tekken.json"),
)
_DTYPE_KEYS = ("dtype", "torch_dtype")


def keep_base_files(source: ModelSource, folder: Path, dtype: str, generation: Any) -> None:
    """Put all but the weights into a folder that has the `config.json` of transformers."""
    _keep_config(source, folder, dtype)
    _keep_generation_config(source, folder, generation)
    copy_processor(source, folder)
    _keep_tokenizer(source, folder)


def _keep_config(source: ModelSource, folder: Path, dtype: str) -> None:
    """Replace the `config.json` that transformers wrote. Only the weights' form may differ."""
    file = base_file(source, _CONFIG)
    if file is None:
        return
    config = _read(file)
    if config.get("model_type") != _read(folder / _CONFIG).get("model_type"):
        return  # a part of the base was loaded, as a model of another type
    places = [(part, key) for part in _sections(config) for key in _DTYPE_KEYS if part.get(key)]
    if not places and dtype != "float32":
        places = [(config, "torch_dtype")]
    stale = [(part, key) for part, key in places if part.get(key) != dtype]
    for part, key in stale:
        part[key] = dtype
    quantized = [part.pop("quantization_config", None) for part in list(_sections(config))]
    _write(folder / _CONFIG, config, None if stale or any(quantized) else file)


def _keep_generation_config(source: ModelSource, folder: Path, generation: Any) -> None:
    """With every token that ended a rollout in training as an end token."""
    file = base_file(source, _GENERATION)
    config = _read(file) if file else json.loads(generation.to_json_string())
    ends = config.get("eos_token_id")
    same = set(ends if isinstance(ends, list) else [ends]) == set(source.end_tokens)
    config["eos_token_id"] = list(source.end_tokens)
    _write(folder / _GENERATION, config, file if same else None)


def _keep_tokenizer(source: ModelSource, folder: Path) -> None:
    """With the run's chat template, if that is not the tokenizer's own."""
    from transformers import AutoTokenizer

    tokenizer, origin = source.tokenizer, source
    if name := source.tokenizer_name:
        location = locate(name) if name == "demo" else os.path.expanduser(name)
        origin = replace(source, location=location, options={"revision": None})
    names = [*_TOKENIZER_FILES, *getattr(tokenizer, "vocab_files_names", {}).values()]
    if isinstance(tokenizer.chat_template, dict):
        names += [f"additional_chat_templates/{name}.jinja" for name in tokenizer.chat_template]
    for name in dict.fromkeys(names):
        copy_with_code(origin, name, folder)
    try:
        trust = source.options["trust_remote_code"]
        copy = AutoTokenizer.from_pretrained(folder, trust_remote_code=trust)
    except (OSError, ValueError, TypeError):
        copy = None
    if copy is None or copy.get_vocab() != tokenizer.get_vocab():  # it has files of other names
        tokenizer.save_pretrained(folder)
    elif copy.chat_template != tokenizer.chat_template:
        (folder / _TEMPLATE).write_text(tokenizer.chat_template, encoding="utf-8")
        for file in (folder / _TOKENIZER_CONFIG, folder / "chat_template.json"):
            if file.exists():  # where older releases and processors look
                _write(file, _read(file) | {"chat_template": tokenizer.chat_template}, None)


def _sections(config: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield config
    for name, value in config.items():
        if name.endswith("_config") and isinstance(value, dict):
            yield from _sections(value)


def _read(file: Path) -> dict[str, Any]:
    return json.loads(file.read_bytes())


def _write(target: Path, content: dict[str, Any], unchanged: Path | None) -> None:
    if unchanged is not None:
        shutil.copyfile(unchanged, target)
    else:  # as Python spells it, since a configuration may hold Infinity
        target.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
