"""Stages that maximize the sum rate, the minimum rate or an objective of the user's own."""
