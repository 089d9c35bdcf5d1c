"""Stages for elements with a few states."""
