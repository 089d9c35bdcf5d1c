"""The one table of what does not combine. Everything else does. The manual shows this table, and a test tries it."""

from itertools import product

PAIRS, DOWNLINK, MIMO = "pairs", "a downlink", "users with several antennas"
NULLING, LEAST_POWER, SHARED = "nulling", "the least power", "shared="
STATES, IMPERFECT = "bits or states", "min_amplitude, groups or fixed"
CONNECTED, TWO_SIDED, ACTIVE = "a connected surface", "a two-sided surface", "an active surface"
CSI_ERROR, ESTIMATE, PILOTS, CASCADED = "csi_error", "an estimate's uncertainty", "pilots", "cascaded links"
MIMO_PAIRS, MUTUAL_COUPLING = "pairs with several antennas", "mutual coupling"

REFUSED: list[tuple[tuple[str, ...], tuple[str, ...], str]] = [
    ((NULLING,), (DOWNLINK, MIMO), "Nulling serves pairs only, since a precoder cancels by itself; maximize a rate"),
    ((NULLING,), (MIMO_PAIRS,), "Their arrays cancel a part by themselves; maximize a rate"),
    ((NULLING,), (STATES, CSI_ERROR), "Maximize a rate, since a null survives neither bits, states nor csi_error"),
    ((NULLING,), (ACTIVE,), "It could null by switching itself off; maximize a rate"),
    ((LEAST_POWER,), (PAIRS, MIMO, MIMO_PAIRS), "It serves a Downlink, whose users each have one target SINR"),
    ((LEAST_POWER,), (CSI_ERROR, ACTIVE), "Their noise would depend on the power that is sought"),
    ((LEAST_POWER,), (PILOTS,), "Estimate the channel first, and then solve the estimate"),
    ((MIMO, MIMO_PAIRS), (CSI_ERROR, ESTIMATE, PILOTS), "The estimators and their errors are for single antennas"),
    ((SHARED,), (PILOTS,), "Estimate each channel first, and then solve the estimates with shared="),
    ((CONNECTED,), (TWO_SIDED, ACTIVE), "A surface is of one kind"),
    ((TWO_SIDED,), (ACTIVE,), "A surface is of one kind"),
    ((CONNECTED, TWO_SIDED, ACTIVE), (STATES, IMPERFECT), "Those describe elements that only reflect"),
    (
        (CONNECTED, TWO_SIDED, ACTIVE),
        (CSI_ERROR, ESTIMATE, PILOTS),
        "The estimators are for elements that only reflect",
    ),
    ((CONNECTED, ACTIVE, MUTUAL_COUPLING), (CASCADED,), "It needs the hops tx and rx"),
    ((MUTUAL_COUPLING,), (TWO_SIDED, ACTIVE), "S describes elements with one port each, and a passive load on it"),
    ((MUTUAL_COUPLING,), (CSI_ERROR,), "That error is one of cascaded links; measure pilots instead"),
    ((MIMO_PAIRS,), (ACTIVE,), "They are served on passive surfaces"),
]


def check_combination(*features: str | None) -> None:
    """Refuse by name any two of the `features` that do not combine."""
    for firsts, seconds, reason in REFUSED:
        for first, second in product(firsts, seconds):
            if first in features and second in features:
                raise ValueError(f"{first} does not combine with {second}. {reason}")
