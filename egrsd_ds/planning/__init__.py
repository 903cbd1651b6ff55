"""Estimates the memory and time of a training run from the model's configuration alone."""
