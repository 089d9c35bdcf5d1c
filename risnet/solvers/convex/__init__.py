"""The paper's max-min baselines, which solve convex programs with CVXPY."""
