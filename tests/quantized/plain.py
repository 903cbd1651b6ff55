"""The oracle for a 4-bit base: transformers, bitsandbytes and PEFT, as their manuals use them."""

import torch
import yaml
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, BitsAndBytesConfig

from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.models.quantization import import_bitsandbytes
from tests.support.runs import adapter_weights, metrics, relative_distance
from tests.training.replay import saved, step_loss

import_bitsandbytes()  # or on some CPUs it would ask the hub for a kernel

RUN = {"recipe": "demo", "batch_size": 4, "max_steps": 2, "save_steps": 1, "seed": 3}
RUN |= {"save_rollouts": True, "adam_epsilon": 1e-5, "max_completion_length": 64}
RUN |= {"advantage_warmup": 1, "rollout": "hybrid", "dtype": "float32"}


def plain_model(folder=MODEL_FOLDER, dtype=torch.float32, **options):
    """In training mode, where no CPU repacks its weights. Nothing in it drops out."""
    config = BitsAndBytesConfig(load_in_4bit=True, **{"bnb_4bit_quant_type": "nf4"} | options)
    model = AutoModelForCausalLM.from_pretrained(
        folder, dtype=dtype, quantization_config=config, device_map="cpu"
    )
    for layer in model.modules():
        layer.train(not isinstance(layer, torch.nn.Dropout))
        if hasattr(layer, "attn_dropout"):
            layer.training = False
    return model


def save_checkpoint(folder, **options):
    plain_model(**options).save_pretrained(folder)
    AutoTokenizer.from_pretrained(MODEL_FOLDER).save_pretrained(folder)
    return folder


def assert_plain_peft_trains_alike(run):
    """On the run's saved rollouts. Every matrix of the adapter must get a gradient."""
    config = yaml.safe_load((run / "config.yaml").read_text())
    teacher, base = plain_model(), plain_model()
    torch.manual_seed(config["seed"])
    lora = LoraConfig(r=8, lora_alpha=16, target_modules="all-linear")
    model = get_peft_model(base, lora)
    weights = {n.replace(".default", ""): w for n, w in model.named_parameters() if "lora_" in n}
    first = {name: weight.detach().clone() for name, weight in weights.items()}
    adam = torch.optim.AdamW(
        weights.values(), config["learning_rate"], eps=config["adam_epsilon"], weight_decay=0
    )
    for step, logged in enumerate(metrics(run), start=1):
        adam.zero_grad()
        rows = saved(run, f"step-{step}")
        loss = step_loss(model, teacher, {"": teacher}, rows, step, config)
        loss.backward()
        norm = torch.nn.utils.clip_grad_norm_(weights.values(), config["max_grad_norm"])
        adam.step()
        assert abs(logged["loss"] - loss.item()) <= 1e-3 * abs(loss.item())
        assert abs(logged["grad_norm"] - norm) <= 1e-3 * norm and logged["logprob_gap"] < 1e-4
    trained = adapter_weights(run / "adapter")
    assert trained.keys() == weights.keys() and len(trained) == 3 * 7 * 2
    for name, weight in weights.items():
        ours, theirs = ({name: each.detach() - first[name]} for each in (trained[name], weight))
        assert ours[name].any() and relative_distance(ours, theirs) < 1e-3, name
