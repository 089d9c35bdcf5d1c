"""Differentiable layers, learned initializers, and the released weights."""
