"""The third seam, beside systems and surfaces: what a solver is to achieve."""
