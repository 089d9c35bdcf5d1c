"""What the one-call functions do. A recipe is a function that takes a `Search` through some stages, top to bottom.

Each level of effort goes on from the one below, and keeps its answer unless it finds a better one. The numbers were
chosen on generated channels, from K = 3 to 10 and 0 to 90 dBm. A count of steps or starts is mostly where doubling it
gained less than 0.1%. The searches over states, and the quick null, stop earlier to save time.
"""
