"""Estimate the links from powers, or from gains whose phases jump, by expectation propagation.

Three estimators take turns. The first replaces each reading by a Gaussian measurement of its gain (`Message`). The
second solves for each link from those (`LinkPosterior`). The third knows that links are products of two hops, and that
those may be near plane waves. A frame's message rests on a prediction from the other frames, which also judges the fit.
"""
