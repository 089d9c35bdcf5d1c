"""Stages that null the interference, and the conditions for a null."""
