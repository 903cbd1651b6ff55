"""What the long commands share: ranks, an output folder, signals, and failures put in words."""
