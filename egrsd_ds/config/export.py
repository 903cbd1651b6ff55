"""The settings of `egrsd export`."""

from dataclasses import dataclass

from egrsd_ds.config.fields import Section, setting


@dataclass(frozen=True, kw_only=True)
class ExportSettings(Section):
    """Export"""

    adapter: str = setting("", "A run's adapter or checkpoint folder, or any plain LoRA adapter.")
    output_dir: str = setting("", "A new or empty folder for the exported model.")
    dtype: str = setting(
        "auto",
        "Of the exported weights. `auto` is the base model's own, or that of a run's full weights.",
        choices=("auto", "float32", "bfloat16", "float16"),
    )
    model: str | None = setting(
        None,
        "A run's full weights: its model or a checkpoint. With --adapter, the base model, which "
        "is by default the one it was trained on.",
    )
    model_revision: str | None = setting(None, "The hub model's branch, tag or commit.")
    tokenizer: str | None = setting(None, "A hub id or a folder. By default, the training run's.")
    chat_template: str | None = setting(None, "A Jinja file. By default, the training run's.")
    stop_token: tuple[str, ...] = setting(
        (), "A token's text or id that also ends a reply. By default, the training run's."
    )
    trust_remote_code: bool = setting(False, "Run Python code that comes with the model.")
