"""A model's own code, whose experts are a list of modules: one that gets no token does not run."""

import torch
from transformers import Qwen3Config, Qwen3ForCausalLM
from transformers.models.qwen3.modeling_qwen3 import Qwen3MLP


class ListedConfig(Qwen3Config):
    model_type = "listed"


class Experts(torch.nn.Module):
    def __init__(self, config):
        super().__init__()
        self.experts = torch.nn.ModuleList(Qwen3MLP(config) for _ in range(12))

    def forward(self, hidden):
        choice, output = hidden[..., : len(self.experts)].argmax(-1), torch.zeros_like(hidden)
        for index in choice.unique().tolist():
            output[choice == index] = self.experts[index](hidden[choice == index])
        return output


class ListedForCausalLM(Qwen3ForCausalLM):
    config_class = ListedConfig

    def __init__(self, config):
        super().__init__(config)
        for layer in self.model.layers:
            layer.mlp = Experts(config)
        self.post_init()
