"""The solvers: their `core`, their `composition`, and a folder for each family of algorithms."""
