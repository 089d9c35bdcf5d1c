"""Channel files: their formats, the meaning of their axes, reading and writing."""
