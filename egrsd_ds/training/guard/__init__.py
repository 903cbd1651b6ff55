"""The guard: finds harm in a run's metrics as it goes, and keeps the weights from before it."""
