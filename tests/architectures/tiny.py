"""Any architecture in transformers, built tiny from its default configuration.

Sizes shrink by their names, and every kind of layer stays. Nothing here uses the package's code.
"""

import copy
import re

import torch
import transformers
from transformers import CONFIG_MAPPING, AutoTokenizer, PreTrainedConfig
from transformers.models.auto import modeling_auto

from egrsd_ds.demo import MODEL_FOLDER
from tests.architectures.overrides import OVERRIDES, WINDOW

TOKENIZER = AutoTokenizer.from_pretrained(MODEL_FOLDER)
VOCABULARY = 320  # the tokenizer's 280, and room for placeholders
LAYERS = 4
_LEAST_POSITIONS = 1024
MOST_PARAMETERS = 30_000_000

# A later mapping wins, since makers save a multimodal model whole.
CLASSES = {
    **modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    **modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES,
    **modeling_auto.MODEL_FOR_MULTIMODAL_LM_MAPPING_NAMES,
}

_DEPTH = r"(num|n)_(hidden_|decoder_)?layers?|decoder_layers"
# The most that a setting may be. The first pattern that matches its whole name applies.
_LIMITS = {
    _DEPTH: LAYERS,
    r"depth|layers|num_blocks|.*_layers|.*_depth": 2,
    r"first_k_dense_replace|moe_layer_start_index|attn_layer_offset": 1,
    r"_?sliding_window_pattern|.*_layer_period|layer_group_size|n_layers_per_.*": 2,
    r".*vocab.*|num_embed(ding)?s": VOCABULARY,
    r"codebook_size": 16,
    r"(sliding|attention|keep)_window(_size)?|window_size|attention_chunk_size": WINDOW,
    r"local_attention|index_topk|indexer_budget|rel_extent|floor_scale|.*_n_floor": WINDOW,
    r"(mamba_)?chunk_size": 16,
    r"index(er)?_n_heads": 32,  # with few, ReLU makes ties, which top-k breaks by the row's length
    r"(.*_)?(key_value|kv|key)_heads|num_query_groups": 2,
    r"(.*_)?heads?": 4,
    r"qk_(rope|nope)_head_dim|rotary_dim": 8,
    r".*head_(dim|size)|d_head|dim_head|kv_channels|query_pre_attn_scalar": 16,
    r".*_rank|.*lowrank|.*state_size|mamba_d_state|hidden_size_per_layer_input": 16,
    r"(.*_)?n_groups?|num_expert_group|topk_group|o_groups": 1,
    r"num_experts_per_tok(en)?|moe_k|moe_top_?k|top_k_experts|n_shared_experts": 2,
    r".*_experts|zero_expert_num": 4,
    r".*(intermediate|ffn|expert|mlp|feed_forward).*_(size|dim)(_mlp)?|dff|dim_ff|d_inner": 48,
    r".*(hidden|embed|embedding|emb|output|proj|projection)_(size|dim)(_global)?": 64,
    r"d_model|n_embd|lru_width|(output|base|latent)_channels|adapter_(in|out)_dim": 64,
    r"adapter_input_size|decoder_dim|codebook_dim": 64,
    r"upsample_(groups|initial_channel)|mamba_d_ssm": 64,
    r"num_filters|logits_scaling|logits_mup_width_multiplier": 2,
    r"embedding_multiplier|scale_emb": 2,  # or tied weights only ever repeat the last token
}
_ALIKE = (("num_key_value_heads", "num_attention_heads"), ("head_dim", "qk_rope_head_dim"))
_IF_UNSET = {
    "head_dim": 16,
    "num_key_value_heads": 2,
    "num_experts_per_tok": 2,
    "n_routed_experts": 4,
    "n_shared_experts": 1,
    "vocabulary_map": {"<image>": VOCABULARY - 1},
}
_SPECIAL_IDS = {"eos_token_id": TOKENIZER.eos_token_id, "pad_token_id": TOKENIZER.pad_token_id}


class EncoderDecoder(Exception):
    """The architecture is not decoder-only."""


def maker_class(name):
    return getattr(transformers, CLASSES[name])


def save_tiny(name, folder):
    """Save a random model of the architecture `name`, with the demo's tokenizer."""
    config = tiny_config(name)
    with torch.device("meta"):
        size = maker_class(name)(config).num_parameters()
    if size > MOST_PARAMETERS:
        raise ValueError(f"it still has {size:,} parameters")
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        model = maker_class(name)(tiny_config(name))
        # Large enough that a wrong mask, position or state shows, and no gate stays shut.
        for key, weight in model.named_parameters():
            if key.endswith("A_log"):  # a state that decays at once would hide a leak
                weight -= 3
            if weight.is_floating_point():
                spread = max(weight.shape[-1], 4) ** -0.5 if weight.dim() > 1 else 0.1
                weight += spread * torch.randn_like(weight)
    model.save_pretrained(folder)
    TOKENIZER.save_pretrained(folder)
    if hasattr(model, "load_speakers"):  # it does not load without its file of voices
        torch.save({}, folder / "spk_dict.pt")
    return folder


def tiny_config(name):
    kind = CONFIG_MAPPING[name]
    causal = name in modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
    default = kind()
    if default.is_encoder_decoder and not causal:  # BART's decoder can be saved alone
        raise EncoderDecoder
    return kind(**_shrunk(default, placeholders={}))


def _shrunk(config, placeholders):
    """The arguments of a tiny `config`. `placeholders` maps the ids seen so far to new ones."""
    values = config.to_dict()
    depth = next((v for k, v in values.items() if re.fullmatch(_DEPTH, k) and v), None)
    per_layer = [k for k, v in values.items() if isinstance(v, list) and len(v) == depth]
    kept = _kept_layers([values[key] for key in per_layer])
    for key, value in values.items():
        if isinstance(part := vars(config).get(key), PreTrainedConfig):
            values[key] = _shrunk(part, placeholders)
        elif key in per_layer and depth > LAYERS:
            values[key] = [_limited(key.removesuffix("_per_layer"), value[at]) for at in kept]
        elif key == "per_layer_config":
            own = {int(layer): _layer_settings(changes) for layer, changes in value.items()}
            values[key] = {new: own[old] for new, old in enumerate(kept) if old in own}
        elif key in _SPECIAL_IDS:
            values[key] = _SPECIAL_IDS[key]
        elif re.search(r"(token_(id|index)|_id)$", key) and type(value) is int and value > 9:
            values[key] = placeholders.setdefault(value, len(TOKENIZER) + len(placeholders))
        else:
            values[key] = _limited(key, value)
    _make_consistent(values, vars(config))
    return _merged(values, OVERRIDES.get(config.model_type, {}))


def _make_consistent(values, default):
    """Restore what held between the default sizes, and fill in what a default leaves open."""
    for one, other in _ALIKE:
        if default.get(other) and default.get(one) == default[other] and one in values:
            values[one] = values[other]
    for key, value in _IF_UNSET.items():
        if values.get(key, value) is None:
            values[key] = value
    if "encoder_layers" in values and "decoder_layers" in values:
        values["encoder_layers"] = LAYERS  # a lone decoder sizes its cache by it
    if "mamba_d_head" in values:
        inner = values.get("mamba_d_ssm") or values["mamba_expand"] * values["hidden_size"]
        values["mamba_d_head"] = inner // values["mamba_n_heads"]
    if values.get("logit_scale"):  # with flat logits the loss is mostly rounding
        values["logit_scale"] = 0.5
    if "is_decoder" in values:  # BERT and its kin are causal only when they are told to be
        values["is_decoder"] = True
    if 0 < (values.get("max_position_embeddings") or 0) < _LEAST_POSITIONS:
        values["max_position_embeddings"] = _LEAST_POSITIONS
    if "vocab_size" in values:
        values["vocab_size"] = VOCABULARY


def _layer_settings(changes):
    """A layer's own settings. Its heads are the model's, which may have to match each other."""
    return {key: _limited(key, value) for key, value in changes.items() if "heads" not in key}


def _limited(key, value):
    if type(value) not in (int, float):
        return value
    limit = next((n for pattern, n in _LIMITS.items() if re.fullmatch(pattern, key)), value)
    return type(value)(min(value, limit))


def _kept_layers(lists):
    """The first layer of each kind and the last layer, then the earliest of the others."""
    kinds = [repr(kind) for kind in zip(*lists, strict=True)]
    firsts = [kinds.index(kind) for kind in kinds]
    wanted = dict.fromkeys([*firsts, len(kinds) - 1, *range(len(kinds))])
    return sorted(list(wanted)[:LAYERS])


def _merged(values, changes):
    for key, change in changes.items():
        nested = isinstance(change, dict) and isinstance(values.get(key), dict)
        values[key] = _merged(values[key], change) if nested else copy.deepcopy(change)
    return values
