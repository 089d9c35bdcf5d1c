"""The local method for each kind of links. The search and the unrolled layer ask it, and know of no kinds themselves.

A method says on which view its steps work, how it gets from random points to a pool of local optima, and how it goes
all the way to one.
"""
