"""The model card. It is made to be published, so it names only chosen settings and no path."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from egrsd_ds.config.fields import settings_of
from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.tracking.credentials import redact

_TRAINING = (
    *(declared.name for declared in settings_of(MethodSettings)),
    *("max_steps", "batch_size", "learning_rate", "max_completion_length", "max_length", "seed"),
)
_PROMPTS = ("system_prompt", "student_template", "wrap_chats", "thinking")


def model_card(
    base: str,
    revision: str | None,
    adapter: Mapping[str, Any] | None,
    step: int | None,
    run: Mapping[str, Any],
    dtype: str,
    precision: str,
    loader: str = "AutoModelForCausalLM",
) -> str:
    """`base` is a hub id or an absolute path. `run` is empty for another trainer's adapter.

    `adapter` is None for full weights.
    """
    header: dict[str, Any] = {"library_name": "transformers", "pipeline_tag": "text-generation"}
    if loader != "AutoModelForCausalLM":
        header["pipeline_tag"] = "image-text-to-text"
    facts: dict[str, Any] = {"base_model": _public_name(base)}
    if not Path(base).is_absolute():
        header |= {"base_model": base, "base_model_relation": "finetune"}
        facts["revision"] = revision
    if adapter is None:
        title, made = "A full fine-tune", "egrsd-ds trained the full weights of"
        facts |= {"tuning": "full", "step": step}
    else:
        title, made = "A merged LoRA fine-tune", "`egrsd export` added a LoRA adapter to"
        facts |= {"lora_rank": adapter.get("r"), "lora_alpha": adapter.get("lora_alpha")}
        facts["step"] = step
    if run:
        header["tags"] = ["egrsd-ds", run["method"]]
        facts["dataset"] = " + ".join(map(_public_name, run.get("datasets") or [run["dataset"]]))
        facts |= {name: run.get(name) for name in _TRAINING}
    sections = [
        f"---\n{yaml.safe_dump(header, sort_keys=False)}---",
        f"# {title}",
        f"{made} the base model below, whose licence applies. This card reports no evaluation.",
        "## Use",
        f"```python\nfrom transformers import {loader}, AutoTokenizer\n\n"
        f'model = {loader}.from_pretrained(FOLDER, dtype="{dtype}")\n'
        "tokenizer = AutoTokenizer.from_pretrained(FOLDER)\n```",
        f"With vLLM: `vllm serve FOLDER --dtype {dtype}`.",
    ]
    if run:
        sections += ["It was trained with this prompt:", _block({n: run.get(n) for n in _PROMPTS})]
    sections += [
        "## Training",
        _block(facts),
        "## Precision",
        precision,
    ]
    return redact("\n\n".join(sections)) + "\n"


def _public_name(source: str) -> str:
    """A hub id as it is; of a path or an address, only the last part."""
    is_file = re.search(r"\.[A-Za-z]+$", source)  # the dot of Qwen2.5-7B does not make one
    if re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source) and not (is_file or Path(source).exists()):
        return source
    return Path(source.partition("?")[0]).name.rpartition("@")[2]


def _block(values: Mapping[str, Any]) -> str:
    """YAML in a fence that nothing inside it can close."""
    stated = {name: value for name, value in values.items() if value is not None}
    text = yaml.safe_dump(stated, sort_keys=False, allow_unicode=True, width=100)
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}yaml\n{text}{fence}"
