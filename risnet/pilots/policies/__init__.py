"""Learned policies, which pick each pattern from what they have measured."""
