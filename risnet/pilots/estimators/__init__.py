"""From frames to links. Every estimator has the interface in `fit.py`."""
