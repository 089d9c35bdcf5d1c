"""What a stage may have to cope with. Links say which of these they need, and a stage says which it serves."""

from enum import Flag, auto


class Feature(Flag):
    """Several are joined with `|`."""

    PAIRS = auto()
    DOWNLINK = auto()
    OTHER_SYSTEM = auto()
    OTHER_SURFACE = auto()  # connected, two-sided, active or mutually coupled; a step must go through `links.move`
    SHARED = auto()  # several channels under one setting
    RATES_ONLY = auto()  # the rates and their gradient are known, but no Jacobian of one matrix of gains

    ANY_SYSTEM = PAIRS | DOWNLINK | OTHER_SYSTEM
    ALL = ANY_SYSTEM | OTHER_SURFACE | SHARED | RATES_ONLY
