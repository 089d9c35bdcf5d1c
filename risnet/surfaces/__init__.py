"""The hardware: `Surface` describes it, and a `Geometry` tells solvers how its settings move."""
