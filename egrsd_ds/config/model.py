"""Which model runs, and what is trained of it."""

from dataclasses import dataclass

from egrsd_ds.config.fields import Section, setting
from egrsd_ds.config.run_folder import ADAPTER, MODEL


@dataclass(frozen=True, kw_only=True)
class ModelSettings(Section):
    """Model"""

    model: str = setting("demo", "A hub id, a folder, or `demo` for the built-in model.")
    model_revision: str | None = setting(None, "The hub model's branch, tag or commit.")
    tokenizer: str | None = setting(None, "A hub id or a folder. By default, the model's own.")
    adapter: str | None = setting(None, "A LoRA adapter's folder, to start from or to evaluate.")
    stop_token: tuple[str, ...] = setting(
        (),
        "A token's text or id that also ends a completion; repeat for several. The model's "
        "end-of-sequence tokens and the chat template's turn end always do.",
    )
    dtype: str = setting(
        "auto",
        "`auto` is bfloat16 on a GPU that has it, and float32 elsewhere.",
        choices=("auto", "float32", "bfloat16"),
    )
    quantize: str = setting(
        "none",
        "`nf4` keeps the frozen projections in 4 bits, those of a local teacher too. A checkpoint "
        "that bitsandbytes saved in 4 bits needs no flag.",
        choices=("none", "nf4"),
    )
    attention: str = setting(
        "auto",
        "`auto` is flash-attn on a GPU in bfloat16 where it works, and SDPA elsewhere. `native` "
        "takes the general path: the model's own attention and cache, with no packing.",
        choices=("auto", "flash", "sdpa", "native"),
    )
    head_memory_mb: int | None = setting(
        None, "Working memory of the tiled head. By default, from the device.", at_least=1
    )
    trust_remote_code: bool = setting(False, "Run Python code that comes with the model.")

    @property
    def quantization(self) -> str | None:
        """As results record it. Those of releases that had no such setting have None too."""
        return None if self.quantize == "none" else self.quantize


@dataclass(frozen=True, kw_only=True)
class LoraSettings(Section):
    """What is trained (an adapter given with --adapter brings its own shape)"""

    tuning: str = setting(
        "lora", "Train a LoRA adapter, or all the model's weights.", choices=("lora", "full")
    )
    lora_rank: int = setting(64, "The adapter's rank.", at_least=1)
    lora_alpha: int = setting(128, "The update is scaled by alpha / rank.", at_least=1)
    lora_targets: tuple[str, ...] = setting(
        (), "Layers to adapt, such as q_proj. By default, every attention and MLP projection."
    )

    @property
    def output_folder(self) -> str:
        """In the run's folder, where the finished run is written."""
        return MODEL if self.tuning == "full" else ADAPTER
