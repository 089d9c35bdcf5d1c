"""Which local method serves which links."""

from risnet.objectives.objective import Objective
from risnet.solvers.methods.downlinks import ForAmplifiers, ForDownlink, ForLeastPower
from risnet.solvers.methods.method import Method
from risnet.solvers.methods.pairs import ForFairPairs, ForPairs
from risnet.solvers.methods.streams import ForStreams
from risnet.systems.links import Links


def method_for(links: Links, objective: Objective) -> Method:
    """Pairs that interfere have narrow sets of good points, which Gauss-Newton steps follow. Nothing else has."""
    kind = Method
    if links.model.as_streams() is not None:
        kind = ForStreams
    elif links.are_interfering_pairs:
        kind = ForFairPairs if objective.is_fair else ForPairs
    elif objective.sets_precoder:
        kind = ForLeastPower
    elif links.model.has_a_dual:
        kind = ForDownlink if links.has_a_dual else ForAmplifiers
    return kind(links, objective)
