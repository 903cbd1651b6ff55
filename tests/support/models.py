"""Small real models, built when they are needed."""

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, GenerationConfig

from egrsd_ds.config.model import LoraSettings
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.models.adapter_files import adapter_files
from egrsd_ds.models.lora import LoraAdapter, new_lora_config
from tests.support.policies import open_policy

SMALL = {
    "hidden_size": 64,
    "intermediate_size": 96,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "head_dim": 32,
    "max_position_embeddings": 2048,
    "initializer_range": 0.15,  # large enough that a wrong mask or position shows in the output
}
ARCHITECTURES = {
    "qwen3": SMALL,
    "qwen2": SMALL,
    "llama": SMALL,
    "olmo3": SMALL | {"sliding_window": 8, "layer_types": ["sliding_attention", "full_attention"]},
    "gpt2": {"n_embd": 64, "n_layer": 2, "n_head": 2, "initializer_range": 0.15},
}
MINI_QWEN3 = {
    "vocab_size": 151_936,
    "hidden_size": 256,
    "num_hidden_layers": 4,
    "num_attention_heads": 8,
    "num_key_value_heads": 4,
    "head_dim": 32,
    "intermediate_size": 768,
    "max_position_embeddings": 40_960,
    "tie_word_embeddings": True,
}


def save_random_model(folder, architecture, tokenizer, **sizes):
    ids = {"eos_token_id": tokenizer.eos_token_id, "bos_token_id": None, "pad_token_id": None}
    config = AutoConfig.for_model(architecture, **{"vocab_size": len(tokenizer)} | ids | sizes)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def small_model(folder, architecture, **sizes):
    """A random two-layer model with the demo's byte-level tokenizer."""
    tokenizer = AutoTokenizer.from_pretrained(MODEL_FOLDER)
    sizes = ARCHITECTURES.get(architecture, SMALL) | sizes
    return save_random_model(folder, architecture, tokenizer, **sizes)


def mini_qwen3(folder, public_data, **sizes):
    """A random Qwen3 with the real tokenizer, vocabulary and generation settings."""
    source = public_data / "qwen3_tokenizer"
    save_random_model(folder, "qwen3", AutoTokenizer.from_pretrained(source), **MINI_QWEN3 | sizes)
    GenerationConfig.from_pretrained(source).save_pretrained(folder)
    return folder


def random_adapter(folder, model=MODEL_FOLDER, scale=0.02, rank=8, seed=1):
    """A PEFT adapter that, unlike a new one, changes the model."""
    config = LoraConfig(
        task_type="CAUSAL_LM", r=rank, lora_alpha=2 * rank, target_modules="all-linear"
    )
    base = AutoModelForCausalLM.from_pretrained(model)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        adapted = get_peft_model(base, config)
        for name, weight in adapted.named_parameters():
            if "lora_B" in name:
                torch.nn.init.normal_(weight, std=scale)
    adapted.save_pretrained(folder)
    return folder


def default_adapter(folder, model, scale=0.02):
    """An adapter on the trainer's own default targets, that changes the model."""
    _, policy = open_policy(model)
    adapters = LoraAdapter(policy, new_lora_config(policy, LoraSettings(lora_rank=4, lora_alpha=8)))
    generator, weights = torch.Generator().manual_seed(1), adapters.tensors()
    for name, weight in weights.items():
        if "lora_B" in name:
            weight.normal_(std=scale, generator=generator)
    folder.mkdir(exist_ok=True)
    for name, content in adapter_files(adapters.config(), weights, 0).items():
        (folder / name).write_bytes(content)
    return folder
