"""Stages that run other stages: in order, from several initial points, or on another form of the problem."""
