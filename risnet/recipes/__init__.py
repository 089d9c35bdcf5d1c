"""What the one-call functions do. `rule.py` has the one rule, and the plans beside it feed that with initial points.

The numbers were chosen on generated channels: the cells of `scripts/benchmark.py cells`, but with other seeds.
"""
