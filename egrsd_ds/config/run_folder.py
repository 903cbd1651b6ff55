"""What a training run's folder holds."""

import re
from pathlib import Path

SETTINGS, METRICS, ADAPTER = "config.yaml", "metrics.jsonl", "adapter"
ROLLOUTS = "rollouts"  # the folder of --save-rollouts


def checkpoint_folders(run: Path) -> dict[int, Path]:
    """A run's checkpoint folders by step, oldest first."""
    matches = (re.fullmatch(r"checkpoint-(\d+)", path.name) for path in run.glob("checkpoint-*"))
    return dict(sorted((int(match[1]), run / match[0]) for match in matches if match))
