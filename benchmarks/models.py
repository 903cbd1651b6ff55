"""The random Qwen3 models on which steps are timed."""

from pathlib import Path

from transformers import AutoTokenizer

from benchmarks.workload import DATA
from tests.support.models import MINI_QWEN3, mini_qwen3, save_random_model

_DEEP = {
    "vocab_size": 50_257,
    "hidden_size": 512,
    "num_hidden_layers": 28,
    "num_attention_heads": 8,
    "num_key_value_heads": 4,
    "head_dim": 64,
    "intermediate_size": 1536,
}
_SIZES = {
    "mini": {},
    "0.6b": {
        "hidden_size": 1024,
        "num_hidden_layers": 28,
        "num_attention_heads": 16,
        "num_key_value_heads": 8,
        "head_dim": 128,
        "intermediate_size": 3072,
    },
}
_PLAIN_TEMPLATE = (
    "{% for turn in messages %}{{ turn.role }}: {{ turn.content }}{{ eos_token }}{% endfor %}"
    "{% if add_generation_prompt %}assistant:{% endif %}"
)


def save_model(name: str, folder: Path) -> Path:
    """`mini` and `0.6b` have Qwen3's tokenizer. `deep` has GPT-2's, so that its head is small."""
    if name != "deep":
        return mini_qwen3(folder, DATA, **_SIZES[name])
    tokenizer = AutoTokenizer.from_pretrained("openai-community/gpt2", model_max_length=40_960)
    tokenizer.chat_template, tokenizer.pad_token = _PLAIN_TEMPLATE, tokenizer.eos_token
    return save_random_model(folder, "qwen3", tokenizer, **MINI_QWEN3 | _DEEP)
