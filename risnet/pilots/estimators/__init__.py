"""From frames to links.

The estimators have the interface in `fit.py`. The fit with a site's prior, and that of a search's log, are functions.
"""
