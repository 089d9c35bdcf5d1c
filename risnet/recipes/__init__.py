"""The stages behind the one-call functions.

A recipe is a list with a stage for each level of effort. Each level starts from the answer of the level below, and
keeps it unless it finds better. The numbers were chosen on generated channels, from K = 3 to 10 and 0 to 90 dBm:
a count of steps or starts is mostly where doubling it gained less than 0.1%. The searches over states, and the short
way to a null, stop earlier to save time.
"""
