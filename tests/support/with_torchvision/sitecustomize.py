"""Lets torchvision be imported beside a CPU build of torch, in every process that has this path.

Its compiled part is for CUDA and does not load, and its import insists on these two operators.
"""

import sys
from pathlib import Path

import torch

for operator in ("nms", "qnms"):
    torch.library.define(f"torchvision::{operator}", "(Tensor a, Tensor b, float c) -> Tensor")
sys.path.append(str(Path(sys.prefix, "vision")))
