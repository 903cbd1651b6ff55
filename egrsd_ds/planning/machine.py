"""What to plan for, where the flags leave it open."""

from dataclasses import replace

import psutil
import torch

from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.errors import UserError


def for_this_machine(plan: PlanSettings) -> PlanSettings:
    gpus = torch.cuda.device_count()
    device = plan.device or ("cuda" if gpus or plan.device_memory_gb else "cpu")
    devices = plan.devices or (max(gpus, 1) if device == "cuda" else 1)
    if plan.device_memory_gb:
        size = plan.device_memory_gb
    elif device == "cpu":
        size = psutil.virtual_memory().total / devices / 2**30
    elif gpus:
        size = torch.cuda.get_device_properties(0).total_memory / 2**30
    else:
        raise UserError("This machine has no GPU to look at. Give --device-memory-gb.")
    return replace(plan, device=device, devices=devices, device_memory_gb=size)
