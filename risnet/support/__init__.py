"""Helpers that know nothing of radios: checks, batches, random numbers, torch's modes and threads."""
