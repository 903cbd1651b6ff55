"""What a training run's folder holds."""

import re
from pathlib import Path

SETTINGS, METRICS = "config.yaml", "metrics.jsonl"
ADAPTER, MODEL = "adapter", "model"  # the result of --tuning lora, and that of --tuning full
ROLLOUTS = "rollouts"  # the folder of --save-rollouts


def checkpoint_folders(run: Path) -> dict[int, Path]:
    """A run's checkpoint folders by step, oldest first."""
    matches = (re.fullmatch(r"checkpoint-(\d+)", path.name) for path in run.glob("checkpoint-*"))
    return dict(sorted((int(match[1]), run / match[0]) for match in matches if match))
