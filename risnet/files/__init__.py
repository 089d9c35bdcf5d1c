"""Files of channels, frames, solutions and results."""
