"""Classical solvers: one driver, and one module an algorithm."""
