"""Tiny random copies of the models that people train, saved as their makers save them."""

import torch
import transformers
from transformers import AutoConfig, AutoTokenizer

from egrsd_ds.demo import MODEL_FOLDER
from tests.support.models import SMALL

IDS = {"vocab_size": 300, "eos_token_id": 278, "bos_token_id": 277, "pad_token_id": 277}
TEXT = SMALL | IDS
SLIDING = {"sliding_window": 8, "layer_types": ["sliding_attention", "full_attention"]}
EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 32}
MROPE = {"rope_type": "default", "rope_theta": 1e4, "mrope_interleaved": True}
QWEN3_5 = TEXT | {
    "layer_types": ["linear_attention", "full_attention"],
    "linear_key_head_dim": 64,
    "linear_value_head_dim": 64,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
    "rope_parameters": MROPE | {"mrope_section": [2, 1, 1], "partial_rotary_factor": 0.25},
}
QWEN3_5_MOE = QWEN3_5 | EXPERTS | {"num_experts": 8, "shared_expert_intermediate_size": 32}
GEMMA4 = TEXT | {
    "num_hidden_layers": 4,
    "layer_types": SLIDING["layer_types"] * 2,
    "sliding_window": 8,
    "num_kv_shared_layers": 2,
    "global_head_dim": 64,
    "vocab_size_per_layer_input": 300,
    "hidden_size_per_layer_input": 8,
    "final_logit_softcapping": 5.0,
    "initializer_range": 0.05,
}
TOWER = {
    "hidden_size": 32,
    "intermediate_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}


def _qwen_vl(text, **vision):
    sizes = {"depth": 1, "hidden_size": 32, "intermediate_size": 32, "num_heads": 2}
    names = ("image", "video", "vision_start", "vision_end")
    ids = {f"{name}_token_id": 290 + at for at, name in enumerate(names)}
    vision |= sizes | {"out_hidden_size": 64, "num_position_embeddings": 16}
    return ids | {"text_config": text, "vision_config": vision}


RELEASES = {
    "mistral": TEXT | {"sliding_window": 8},
    "phi3": TEXT,
    "gemma3_text": TEXT | SLIDING,
    "gemma4_text": GEMMA4,
    "smollm3": TEXT | {"no_rope_layers": [1, 0]},
    "granite": TEXT | {"logits_scaling": 6.0, "attention_multiplier": 0.1},
    "glm4": TEXT,
    "qwen3_moe": TEXT | EXPERTS | {"num_experts": 8},
    "mixtral": TEXT | {"num_local_experts": 4},
    "qwen3_5_text": QWEN3_5,
    "qwen3_5": _qwen_vl(QWEN3_5),
    "qwen3_5_moe": _qwen_vl(QWEN3_5_MOE),
    "gemma2": TEXT | SLIDING | {"attn_logit_softcapping": 1.0, "query_pre_attn_scalar": 32},
    "gpt_oss": TEXT | SLIDING | {"num_local_experts": 4, "num_experts_per_tok": 2},
    "deepseek_v3": {k: v for k, v in TEXT.items() if k != "head_dim"}
    | EXPERTS
    | {"num_key_value_heads": 2, "n_routed_experts": 8, "n_group": 2, "topk_group": 1}
    | {"first_k_dense_replace": 1, "q_lora_rank": 24, "kv_lora_rank": 16}
    | {"qk_rope_head_dim": 8, "qk_nope_head_dim": 16, "v_head_dim": 16},
    "qwen3_vl": _qwen_vl(
        TEXT | {"rope_parameters": MROPE | {"mrope_section": [6, 5, 5]}},
        deepstack_visual_indexes=[0],
    ),
    "gemma3": {
        "text_config": TEXT | SLIDING,
        "vision_config": TOWER | {"image_size": 28, "patch_size": 14},
        "mm_tokens_per_image": 4,
        **{f"{name}_token_index": 290 + at for at, name in enumerate(("boi", "eoi", "image"))},
    },
    "gemma4": {
        "text_config": GEMMA4,
        "vision_config": TOWER
        | {"num_key_value_heads": 2, "head_dim": 16, "position_embedding_size": 16},
        "audio_config": TOWER | {"output_proj_dims": 32},
        **{f"{name}_token_id": 290 + at for at, name in enumerate(("image", "video", "audio"))},
    },
    # These take the general path: ALiBi, and attention in chunks.
    "bloom": IDS | {"hidden_size": 64, "n_layer": 2, "n_head": 2, "initializer_range": 0.15},
    "llama4_text": TEXT
    | {"attention_chunk_size": 32, "no_rope_layers": [1, 0], "floor_scale": 32}
    | {"num_local_experts": 4, "intermediate_size_mlp": 96},
    "mamba": IDS | {"hidden_size": 64, "num_hidden_layers": 2, "state_size": 8},
}
GENERAL = ("bloom", "llama4_text")


def tiny_release(folder, name, **changes):
    config = AutoConfig.for_model(name, **RELEASES[name] | changes)
    kind = "ImageTextToText" if "text_config" in RELEASES[name] else "CausalLM"
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = getattr(transformers, f"AutoModelFor{kind}").from_config(config)
        for part, weight in model.named_parameters():
            if part.endswith("A_log"):  # so that a recurrent state lasts, and a leak would show
                weight.data -= 5
            elif weight.dim() == 2 and not weight.any():  # a router, whose ties would be arbitrary
                weight.data.normal_(std=0.15)
    model.save_pretrained(folder)
    AutoTokenizer.from_pretrained(MODEL_FOLDER).save_pretrained(folder)
    return folder
