"""Settings that the rules of `tiny` get wrong, by the model type of a configuration or its part."""

WINDOW = 24  # longer than the text of the trainer's own check, and shorter than the walk's

_SLIDING = ["sliding_attention", "full_attention"] * 2
_RECURRENT = ["linear_attention", "full_attention"] * 2
_CONVOLUTIONS = {"layer_types": ["conv", "full_attention"] * 2, "full_attn_idxs": [1, 3]}
_SHARED_KEYS = {"layer_types": _SLIDING, "num_kv_shared_layers": 2}
_GEMMA4 = _SHARED_KEYS | {"per_layer_config": {1: {"head_dim": 32}, 3: {"head_dim": 32}}}
_EXPERTS = {"num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 48}
_SCALED_QUERIES = {"rope_parameters": {"original_max_position_embeddings": WINDOW}}
_ROPE = {"rope_type": "default", "rope_theta": 1e4}


def _mrope(*sections):
    return {"rope_parameters": {"mrope_section": list(sections)}}


# Without these, transformers cannot build or run the shrunk configuration.
_NEEDED = {
    "apertus1p5": {"image_token_offset": 288, "audio_token_offset": 304},
    "apertus1p5_text": {"output_vocab_size": 288},
    "cohere_compass_text": {
        "layer_types": _SLIDING,
        "rope_parameters": {kind: _ROPE | {"mrope_section": [4, 2, 2]} for kind in _SLIDING},
    },
    "cosmos3_edge_text": _mrope(4, 2, 2),
    "dbrx": {"attn_config": {"rope_theta": 1e4, "clip_qkv": 8.0}},
    "deepseek_ocr2_text": {"mlp_layer_types": ["dense", "sparse"] * 2},
    "diffusion_gemma_text": _EXPERTS,
    # Past it, a repeated token ties in a top-k, and the model's own logits depend on the length.
    "doge": {"keep_window_size": 2048},
    "dory": {
        "num_hidden_layers": 8,
        "n_recurrent_layers": 4,
        "layer_types": ["sliding_attention", "mlp", "full_attention", "mlp"] * 2,
    },
    "ernie4_5_vl_moe_text": _mrope(3, 3, 2) | {"moe_intermediate_size": [48, 32]},
    "fun_asr_nano": {"adaptor_config": {"intermediate_size": 16}},
    "glm4v_moe_text": _mrope(2, 1, 1),
    "glm4v_text": _mrope(4, 2, 2),
    "glm5_next_text": {"index_kpool": 4},
    "glm_ocr_text": _mrope(4, 2, 2),
    "granite4_vision": {
        "deepstack_layer_map": [[-1, 0]],
        "downsample_rate": "1/2",
        "spatial_target_layers": [0, 1, 2, 3],
    },
    "hrm_text": {"num_layers_per_stack": 2, "num_hidden_layers": 16},
    "hunyuan_vl_text": _mrope(2, 2, 2, 2),
    "hy_v4_vl_text": _mrope(2, 1, 1),
    "inkling2_loop_text": {"loop_layer_index_start": 2, "loop_layer_index_end": 4},
    "kolibri1_1": {
        "layer_types": ["sliding_attention", "indexed_attention"] * 2,
        "index_layers": [1],
        "kv_source_layers": [0, 1, 2, 1],
        "index_compression": 4,
        "index_num_heads": 2,
        "index_num_local_tokens": 8,
        "index_num_sink_tokens": 4,
    },
    "lfm2_moe": _CONVOLUTIONS,
    "mamba2": {"head_dim": 32},
    "mistral_large4_text": {
        "indexer_types": ["full", "full", "shared", "shared"],
        "no_rope_layers": [1, 0, 1, 0],
        "kv_source_layers": [0, 1, 0, 1],
    },
    "molmo2_adapter": {"vision_feature_layer": [1, 2]},
    "molmo3_adapter": {"vision_feature_layer": [1, 2]},
    "muse_spark_audio": {"hidden_sizes": [8, 8, 8, 8]},
    "paddleocr_vl_text": _mrope(4, 2, 2),
    "prophetnet": {"num_encoder_layers": 4},
    "qwen2_5_omni_thinker": {"vision_start_token_id": 300},
    "qwen2_5_omni_text": _mrope(4, 2, 2),
    "qwen2_5_vl_text": _mrope(4, 2, 2),
    "qwen2_vl_text": _mrope(4, 2, 2),
    "qwen3_omni_moe": {"talker_config": {"spatial_merge_size": 2}},
    "qwen3_omni_moe_talker_text": {"shared_expert_intermediate_size": 48},
    "qwen3_omni_moe_thinker": {"vision_start_token_id": 300},
    "qwen4_exp_text": {
        "indexer_n_heads": 32,
        "indexer_kv_heads": 1,
        "indexer_head_dim": 16,
        "indexer_budget": WINDOW,
        "indexer_compress_ratio": 4,
        "ple_layer_ids": [2],
        "number_of_conv_states": 3,
    },
    "qwen4_moe_text": {"indexer_n_heads": 32},
    "qwen4_text": {"indexer_n_heads": 32},
    "reformer": {
        "attn_layers": ["local"] * 2,  # hashing is random, so it has no logits to compare
        "axial_pos_embds_dim": [16, 48],
    },
    "step3p5": {"layer_types": ["full_attention"] * 4, "sliding_window": WINDOW},
    "xlnet": {"d_head": 16},
    "xlstm": {"hidden_size": 128, "embedding_dim": 128, "num_blocks": 4},
    "xmod": {"default_language": "en_XX"},
    "zamba": {
        "layers_block_type": ["linear_attention", "hybrid"] * 2,
        "attention_hidden_size": 128,
        "attention_head_dim": 32,
    },
    "zamba2": {
        "layers_block_type": ["linear_attention", "hybrid"] * 2,
        "hybrid_layer_ids": [1, 3],
        "attention_hidden_size": 128,
        "attention_head_dim": 32,
        "mamba_headdim": 32,
    },
}

# Kinds of layer that releases have, and that the default lacks or has only past its fourth layer.
_FEATURES = {
    "bamba": {"attn_layer_indices": [1, 3]},
    "deepseek_v4": {"compress_rates": {"heavily_compressed_attention": WINDOW}, "index_topk": 6},
    "falcon": {"alibi": True},
    "gemma3n_text": _SHARED_KEYS,
    "gemma4_text": _GEMMA4 | _EXPERTS | {"enable_moe_block": True},
    "gemma4_unified_text": _GEMMA4,
    "gpt_neo": {"attention_types": [[["global", "local"], 2]]},
    "granitemoehybrid": {"layer_types": _RECURRENT, "position_embedding_type": "rope"},
    "lfm2": _CONVOLUTIONS,
    "minimax_m3_vl_text": {
        "layer_types": ["full_attention", "minimax_m3_sparse"] * 2,
        "index_n_heads": 2,
        "index_block_size": 8,
        "index_topk_blocks": 3,
    },
    "ministral3": _SCALED_QUERIES,
    "mistral4": _SCALED_QUERIES,
    "mllama_text_model": {"cross_attention_layers": [1]},
    "rwkv": {"rescale_every": 2},
    "xlm": {"causal": True},
}


# Without these, transformers disagrees with itself, and so is no oracle.
_QUIRKS = {
    "axk2": {"index_n_heads": 32},  # with its own 16, ties make its logits depend on later text
    "youtu": {"pad_token_id": None},  # transformers zeroes that embedding each time that it loads
}
OVERRIDES = _NEEDED | _FEATURES | _QUIRKS
