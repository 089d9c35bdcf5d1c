"""What a title means. Logs, tables of states, hops and the names of variables all go by the tables of this module."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

# Each pattern is tried on a title's lower-case words, and the first that fits gives the meaning.
MEANINGS = {
    "incidence": r"\b(incid\w*|azim\w*|elev\w*|scan|aoi)\b",
    "other": (
        r"\b(temp\w*|deg [cf]|std\w*|dev(iation)?|err\w*|[bps]er|uncert\w*|toler\w*|delay|best|so far|delta|improve\w*"
        r"|tx|transmit\w*|(?<!to )noise|floor|lna|agc|rx gain|gain setting|turntable)\b"
    ),
    "real": r"\b(re|real|realteil|realpart|in ?phase)\b|^i$",
    "imaginary": r"\b(im|imag|imagin\w*|imagpart|quadrature)\b|^q$",
    "greek angle": r"^(theta|phi|θ|φ)( deg\w*| grad| rad\w*)?$",  # a phase to some, and a direction to others
    "phase": r"\b(pha\w*|ph|c?ang(le)?(deg|rad)?|arg(ument|deg|rad)?|winkel|phi|theta|φ|θ|deg\w*|grad|rad(ian\w*)?)\b",
    "magnitude": (
        r"\b(\w*mag(n\w*|db|lin)?|amp(l\w*|db)?|\w*db|gain|\w*loss|atten\w*|abs\w*|betrag|modul(us|e)|lin(ear)?|evm)\b"
    ),
    "power": r"\b(power|pwr|leistung|pegel|signal|rss\w*|rsrp|si?nr|\w*dbm|[mnpuμ]?w|watts?)\b",
    "frequency": r"\b(freq\w*|[kmgt]?hz)\b|^f$",
    "size": r"\b(gap|size|length|width|height|radius|diameter|thickness|[cmnuμ]m|mil)\b",
    "element": r"^(element\w*|elem|cell|unit|zelle)\b|^n$",
    "group": r"\b(group\w*|grp|gruppe|control)\b",
    "pattern": r"\b(patterns?|config\w*|hex|muster|mask)\b",
    "code": r"\b(code\w*|bits?|word|dac|label)\b",
    "bias": r"\b(bias|vbias|volt\w*|spannung|m?v|vdc|current|ma|capacitance|[pf]f|nh|ohms?)\b",
    "state": r"^(state|zustand|diode|pin|switch|setting|name)",
    "level": r"^level",  # of a state, or of a signal
    "index": r"^(index|idx|id|no|nr|number|row|unnamed)\b",
    "value": r"\b(s \d\d|s \d \d|gamma|\N{GREEK SMALL LETTER GAMMA}|refl\w*|coeff\w*|efficiency)\b",
}
PARTS = ("real", "imaginary", "magnitude", "phase")  # of a complex number

# What the words of a magnitude or a power say of its scale.
DECIBELS = r"dbm?\b|decibel|\blog"
LINEAR = r"\b(\w*lin(ear)?|linmag|percent|[mnpuμ]?w|watts?)\b"
POWER = r"\b(squared?|power|pwr|leistung|reflectance|reflectivity|efficiency|[mnpuμ]?w|watts?|rss\w*|rsrp|si?nr)\b"
AMPLITUDE = r"\b(\w*mag|amp|abs|betrag|modul)"
LOSS = r"loss|atten|dämpf|\bevm\b"
USUALLY_DECIBELS = r"\b(rssi|rsrp)\b"

RADIANS_PER_UNIT = {
    r"\bmrad\b": 1e-3,
    r"\b(2 pi|turns?|cycles?)\b": 2 * math.pi,
    r"\bpi\b": math.pi,
    r"(\b|phase|ang|angle|arg)rad(ian\w*)?\b": 1.0,
    r"deg|grad|\b(180|360)\b": math.pi / 180,
}
HERTZ_PER_UNIT = {"thz": 1e12, "ghz": 1e9, "mhz": 1e6, "khz": 1e3, "hz": 1.0}

SQUARED = re.compile(r"(\^|\*\*) *2|(?<=\|)2\b|(?<=mag|abs)2\b", re.IGNORECASE)
RANGE_OF_PI = re.compile(r"(to|bis|\.\.+|[\dπi] *[,;:-]|mod(ulo)?|±|\+/?-) *\+? *2? *[*·]? *(pi|π)", re.IGNORECASE)
# As analysers write it (S11, S1,1), as HFSS does (S(port:1,port:1)), and as CST does (SZmax(1),Zmax(1)).
PARAMETER = re.compile(r"(?<![^\W_])(?:[Ss]_?\d+,\d+|[Ss]_?\d\d|S\([^(),]+,[^(),]+\)|S\w+\(\d+\),\w+\(\d+\))(?!\d)")


class Scale(NamedTuple):
    """How a title says that a strength is given. What it leaves open is None."""

    decibels: bool | None
    is_power: bool | None  # as opposed to an amplitude
    is_loss: bool  # whether a larger number stands for a weaker signal
    full: float  # the number that stands for 1


@lru_cache(maxsize=4096)
def words(title: str) -> str:
    """A title as lower-case words: "PhaseRad" gives "phase rad", and "|S11|^2" gives "abs s 11 squared"."""
    title = re.sub(r"\|(.*)\|", r"abs \1", SQUARED.sub(" squared ", title))
    for sign, word in {"°": "deg", "∠": "angle", "%": "percent", "π": "pi"}.items():
        title = title.replace(sign, f" {word} ")
    title = re.sub(r"dBm?|[kMGT]?Hz|\b(mV|mA|[mnpuμ]W|[pf]F|nH)\b", lambda unit: f" {unit[0].lower()} ", title)
    title = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", title.lower()))


def meaning(title: str) -> str | None:
    """The key of `MEANINGS` that the title fits."""
    text = words(PARAMETER.sub(" S11 ", title))  # the names of ports say nothing
    return next((name for name, pattern in MEANINGS.items() if re.search(pattern, text)), None)


def scale_of(title: str) -> Scale:
    """What the title of a magnitude or a power says."""

    def says(pattern: str) -> bool:
        return bool(re.search(pattern, words(title)))

    decibels = True if says(DECIBELS) else False if says(LINEAR) else True if says(USUALLY_DECIBELS) else None
    is_power = True if says(POWER) else False if says(AMPLITUDE) else None
    return Scale(decibels, is_power, says(LOSS), 100 if says(r"\bpercent\b") else 1)


def radians_per_unit(title: str) -> float | None:
    """The unit of a phase, if its title gives one. A range such as "0 to 2pi" is no unit, but implies radians."""
    if RANGE_OF_PI.search(title):
        return 1.0
    return next((scale for unit, scale in RADIANS_PER_UNIT.items() if re.search(unit, words(title))), None)


def hertz_per_unit(title: str) -> float | None:
    """The unit of a frequency, if its title gives one."""
    return next((scale for unit, scale in HERTZ_PER_UNIT.items() if unit in words(title)), None)


def frequency_in(title: str) -> float | None:
    """The frequency that a title such as "phase at 5.4 GHz" names, in Hz."""
    match = re.search(r"(\d+(?:[.,]\d+)?)[ _]*([kmgt]?hz)", title.lower())
    return float(match[1].replace(",", ".")) * HERTZ_PER_UNIT[match[2]] if match else None


def parameter_in(title: str) -> str | None:
    """The scattering parameter that a title names, in one spelling: "s1,1" and "S(1,1)" both give "S11"."""
    match = PARAMETER.search(title)
    return match and re.sub(r"^[Ss][_(]?(\d),?(\d)\)?$", r"S\1\2", match[0].replace(" ", ""))


def subject(title: str) -> str:
    """What is left of a title without the words for a part of a complex number, such as "on" or "off"."""
    return " ".join(re.sub("|".join(MEANINGS[part] for part in PARTS), "", words(title)).split())
