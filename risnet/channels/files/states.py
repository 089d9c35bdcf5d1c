"""A surface's measured states, as a lab has them: a table of magnitudes in dB and phases in degrees."""

import re
from pathlib import Path

import numpy as np

from risnet.channels.files.text import read_table
from risnet.channels.limits import check_bytes

TITLES = {
    "element": r"^(element|cell|unit)",
    "phase": r"pha|ang|arg|deg|grad|°|\brad",
    "magnitude": r"mag|ampl|db|gain|loss|abs|betrag|s11",
    "state": r"^(state|zustand|code|index)",
}


def read_states(path: str | Path) -> np.ndarray:
    """`[S]` from a row for each state; or `[N, S]`, from a column "element" or from two columns a state."""
    path = Path(path).expanduser()
    check_bytes("the file", path.stat().st_size)
    try:
        return _states(*read_table(path.read_bytes()))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _states(numbers: np.ndarray, header: list[str]) -> np.ndarray:
    if np.iscomplexobj(numbers):
        return numbers.ravel() if 1 in numbers.shape else numbers
    titles = [title.lower() for title in header]
    roles = [next((role for role, pattern in TITLES.items() if re.search(pattern, title)), None) for title in titles]
    if not {"magnitude", "phase"} & set(roles):
        if numbers.shape[1] % 2:
            raise ValueError(f"{numbers.shape[1]} columns need titles, such as 'magnitude (dB)' and 'phase (deg)'")
        roles = ["magnitude", "phase"] * (numbers.shape[1] // 2)
    columns = {role: [i for i, found in enumerate(roles) if found == role] for role in TITLES}
    if len(columns["magnitude"]) != len(columns["phase"]):
        raise ValueError(f"each state needs a magnitude in dB and a phase in degrees, but the columns are {header}")
    decibels, degrees = numbers[:, columns["magnitude"]], numbers[:, columns["phase"]]
    magnitude_title, phase_title = titles[columns["magnitude"][0]], titles[columns["phase"][0]]
    if "db" not in magnitude_title and (decibels > 0).any() and "loss" not in magnitude_title:
        raise ValueError("magnitudes are expected in dB, but some are positive; if they are in dB, say so in the title")
    decibels = -np.abs(decibels) if "loss" in magnitude_title else decibels
    states = 10 ** (decibels / 20) * np.exp(
        1j * (degrees if re.search(r"\brad|_rad", phase_title) else np.radians(degrees))
    )
    if states.shape[1] > 1:
        states = states[np.argsort(numbers[:, columns["element"][0]], kind="stable")] if columns["element"] else states
        return states[0] if len(states) == 1 else states
    return _by_element(states[:, 0], *(numbers[:, columns[role][:1]] for role in ("element", "state")))


def _by_element(states: np.ndarray, element: np.ndarray, state: np.ndarray) -> np.ndarray:
    """`element` and `state` are `[rows, 1]`, or `[rows, 0]` where the file has no such column."""
    keys = np.hstack([element, state])
    if state.size and len(np.unique(keys, axis=0)) < len(keys):
        raise ValueError("a state is listed twice; keep the rows of one frequency")
    states = states[np.lexsort(keys.T[::-1])] if keys.size else states
    if not element.size:
        return states
    counts = np.unique(element, return_counts=True)[1]
    if len(set(counts)) > 1:
        raise ValueError(f"the elements have from {counts.min()} to {counts.max()} states, but must have equally many")
    return states.reshape(len(counts), -1)
