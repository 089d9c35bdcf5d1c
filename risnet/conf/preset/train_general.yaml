# @package _global_
# What risnet-train takes by default for the problems that only risnet's own solvers serve. It adds those by itself.
defaults:
  - override /model: ascent
  - override /scheme: []

baselines: ["${objective}_fast", "${objective}_balanced", maximize]
