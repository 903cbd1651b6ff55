"""Talks to `vllm serve` as it ships: one server, a pool with retries, and their commands."""
