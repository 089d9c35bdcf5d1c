"""Channels: the model, random draws, and files."""
