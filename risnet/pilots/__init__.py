"""From pilots to phases: simulated frames, estimators, and the controller with its strategies."""
