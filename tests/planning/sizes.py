"""Configurations with the sizes of released models, and no weights."""

import json

from transformers import AutoConfig

_QWEN3 = {"vocab_size": 151_936, "head_dim": 128, "num_key_value_heads": 8}
_QWEN3 |= {"max_position_embeddings": 40_960}
_NF4 = {"quant_method": "bitsandbytes", "load_in_4bit": True, "bnb_4bit_quant_type": "nf4"}


def _sizes(layers, hidden, intermediate, heads, tied=True):
    return {
        "num_hidden_layers": layers,
        "hidden_size": hidden,
        "intermediate_size": intermediate,
        "num_attention_heads": heads,
        "tie_word_embeddings": tied,
    }


MODELS = {
    "0.6b": ("qwen3", _QWEN3 | _sizes(28, 1024, 3072, 16)),
    "1.7b": ("qwen3", _QWEN3 | _sizes(28, 2048, 6144, 16)),
    "4b": ("qwen3", _QWEN3 | _sizes(36, 2560, 9728, 32)),
    "8b": ("qwen3", _QWEN3 | _sizes(36, 4096, 12288, 32, tied=False)),
    "14b": ("qwen3", _QWEN3 | _sizes(40, 5120, 17408, 40, tied=False)),
    "recurrent": ("qwen3_5_text", _sizes(32, 2560, 9216, 16)),
}
MODELS["8b-stored-in-4-bits"] = "qwen3", MODELS["8b"][1] | {"quantization_config": _NF4}


def config_file(folder, name):
    architecture, sizes = MODELS[name]
    file = folder / f"{name}.json"
    file.write_text(json.dumps(AutoConfig.for_model(architecture, **sizes).to_dict()))
    return file
