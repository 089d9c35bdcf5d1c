"""The controller, its strategies and its state."""
