"""Rows of results, as text."""

import math
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from risnet.files.rows import Row, write_csv
from risnet.support.atomic import atomic_write

LATEX_SIGNS = {  # all others take a backslash. After a row's end, a bare [ or * would be read as its option
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{sign: f"{{{sign}}}" for sign in "[]*"},
}
LATEX_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
LATEX_SYMBOLS = {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('ambda', 'amda')}"
    ): f"\\{name}"
    for name in f"{GREEK} {CAPITALS}".split()
} | {
    "≥": r"\geq",
    "≤": r"\leq",
    "≈": r"\approx",
    "≠": r"\neq",
    "±": r"\pm",
    "∞": r"\infty",
    "→": r"\to",
    "·": r"\cdot",
    "°": r"^\circ",
    "²": "^2",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{MINUS SIGN}": "-",
}


def file_name(name: str) -> str:
    """A name as one plain part of a path. Names that have to change get a mark, so that they stay apart."""
    plain = re.sub(r"^\W|[^\w.+=@ -]|[. ]$", "_", name)[:80]
    return plain if plain == name != "" else f"{plain}-{zlib.crc32(name.encode(errors='replace')):08x}"


def _for_a_terminal(text: str) -> str:
    return re.sub(r"([\\|`*<])", r"\\\1", " ".join(text.split()))


def as_text(text: str) -> str:
    """Text that any Markdown renderer shows as it is. An underscore inside a word is harmless, and stays."""
    risky = r"[^\w .,+%'-]|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(risky, lambda sign: f"&#{ord(sign[0])};", " ".join(text.split()))


def markdown(header: Sequence[str], lines: Iterable[Sequence[str]], escape: Callable[[str], str] = str) -> str:
    """An aligned table that reads well in a terminal too. Each cell passes through `escape`."""
    cells = [[escape(cell) for cell in line] for line in (header, *lines)]
    widths = [max(3, *(len(line[i]) for line in cells)) for i in range(len(header))]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    padded = (
        [
            line[0].ljust(widths[0]),
            *(cell.rjust(width) for cell, width in zip(line[1:], widths[1:], strict=True)),
        ]
        for line in (cells[0], rule, *cells[1:])
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in padded)


def as_latex(text: str) -> str:
    """Text that LaTeX prints as it is, in any font encoding."""
    return re.sub(r"[\\&%$#_{}~^<>|\[\]*]|[^ -~]", lambda sign: _latex_sign(sign[0]), " ".join(text.split()))


def _latex_sign(sign: str) -> str:
    """A sign that LaTeX has no name for without a package is shown by its number."""
    if sign.isascii() and sign.isprintable():
        return LATEX_SIGNS.get(sign, f"\\{sign}")
    letter, *accents = list(unicodedata.normalize("NFKD", sign))
    if letter.isascii() and letter.isalpha() and accents and all(accent in LATEX_ACCENTS for accent in accents):
        return "".join(f"\\{LATEX_ACCENTS[accent]}{{" for accent in accents) + letter + "}" * len(accents)
    if symbol := LATEX_SYMBOLS.get(sign) or LATEX_SYMBOLS.get(letter):
        return rf"\ensuremath{{{symbol}}}"
    return {"ß": r"\ss{}", "ø": r"\o{}", "\N{EN DASH}": "--", "\N{EM DASH}": "---"}.get(sign, f"(U+{ord(sign):04X})")


def latex(header: Sequence[str], lines: Iterable[Sequence[str]], names: int = 1) -> str:
    """A `tabular` that needs no package. The first so many columns hold `names`, and the others numbers."""

    def row(cells: Sequence[str], names: int) -> str:
        texts = (as_latex(cell) if place < names else _latex_number(cell) for place, cell in enumerate(cells))
        return " & ".join(texts) + r" \\"

    begin = rf"\begin{{tabular}}{{{'l' * names}{'r' * (len(header) - names)}}}"
    body = [row(header, len(header)), r"\hline", *(row(line, names) for line in lines)]
    return "\n".join([begin, r"\hline", *body, r"\hline", r"\end{tabular}"])


def _latex_number(cell: str) -> str:
    number = re.sub(r"(?<=\d)e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", as_latex(cell)).replace("+-", r"\pm")
    number = re.sub(r"\bnan\b", r"\\mathrm{NaN}", re.sub(r"\binf\b", r"\\infty", number))
    return f"${number}$" if cell else ""


def results_table(
    rows: Sequence[Row],
    leading: Sequence[str] = (),
    paired: tuple[str, str] | None = None,
    escape: Callable[[str], str] = _for_a_terminal,
) -> str:
    """The rows of `results.csv`, with rates in bit/s/Hz and their 95% intervals.

    `leading` are columns to put first. `paired` is the metric whose differences are shown, and the scheme that
    they are from. A row without results, such as a failed job's, has empty cells.
    """
    return markdown(*_cells(rows, leading, paired), escape)


def _cells(
    rows: Sequence[Row], leading: Sequence[str], paired: tuple[str, str] | None
) -> tuple[list[str], list[list[str]]]:
    """The header and the lines."""

    def cell(row: Row, column: str, form: str) -> str:
        if column not in row:
            return "failed" * (column == "scheme" and "error" in row)
        if row[column] is None:  # a swept value, which reads as in the config
            return "null"
        if column == "scheme" and "stands_on" in row:
            return f"{row[column]}, on {row['stands_on']}"
        half = row.get(f"{column}_high", math.nan) - row[column] if form.endswith("f") else math.nan
        return format(row[column], form) + ("" if math.isnan(half) else f" +- {half:{form.lstrip('+')}}")

    columns = {
        **{key: (key, "") for key in leading},
        "scheme": ("scheme", ""),
        "runs": ("runs", "d"),
        "frames": ("frames", "g"),
        "frame": ("frame", "d"),
        "iteration": ("iteration", "d"),
        "median ISR, dB": ("max_isr_db", ".3g"),
        "validation": ("val_objective", ".4f"),
        "objective": ("objective", f".{_decimals(rows)}f"),
        "sum rate": ("sum_rate", ".2f"),
        "min rate": ("min_rate", ".2f"),
        **(
            {f"{paired[0].replace('_', ' ')} minus {paired[1]}'s": (f"{paired[0]}_difference", f"+.{_decimals(rows)}f")}
            if paired
            else {}
        ),
        "mean power, dB": ("mean_power_db", ".2f"),
        "power, dBm": ("power_dbm", ".2f"),
        "feasible": ("feasible_fraction", ".0%"),
        "rates met": ("met_fraction", ".0%"),
        "nulled": ("nulled_fraction", ".0%"),
        "unseen frames predicted": ("predicted", ".0%"),
        "iterations": ("iterations", ".0f"),
        "ms a channel": ("ms_per_channel", ".2f"),
    }
    idle = idle_columns(rows)
    used = {title: x for title, x in columns.items() if x[0] not in idle and any(cell(row, *x) for row in rows)}
    return list(used), [[cell(row, *entry) for entry in used.values()] for row in rows]


def idle_columns(rows: Sequence[Row]) -> set[str]:
    """Those that say nothing about these rows' problem. They stay in the CSV, but not in tables and dashboards."""
    rows = [row for row in rows if "sum_rate" in row]
    is_idle = {
        "nulled_fraction": not any(row.get("nulls_count", True) for row in rows),
        "val_objective": any("runs" in row for row in rows),  # it is for choosing among single runs
        "min_rate": all(row.get("min_rate") == row["sum_rate"] for row in rows),  # one user
        "iterations": not any(row.get("iterations") for row in rows),
    }
    return {column for column in is_idle if rows and is_idle[column]}


def _decimals(rows: Sequence[Row]) -> int:
    """Two; or for an objective of the user's own, whose size is any, as many as show its third digit."""
    values = [abs(row["objective"]) for row in rows if isinstance(row.get("objective"), float)]
    largest = max((value for value in values if 0 < value < math.inf), default=1)
    return max(2, 2 - math.floor(math.log10(largest)))


def hardware_note(rows: Sequence[Row]) -> str | None:
    """Which schemes have which hardware, if the rows say so. They do where it is not the same for all."""
    schemes: dict[str, dict[str, None]] = {}
    for row in (row for row in rows if "hardware" in row):
        schemes.setdefault(row["hardware"], {})[row["scheme"]] = None
    each = " ".join(f"{', '.join(names)}: {hardware}." for hardware, names in schemes.items())
    return f"The rows differ in hardware. {each}" if schemes else None


class Table(list[Row]):
    """The rows of `results.csv`, as dicts. It prints as `results_table`."""

    leading: Sequence[str] = ()
    paired: tuple[str, str] | None = None
    note: str | None = None  # what a reader must know of the rows

    def __repr__(self) -> str:
        return results_table(self, self.leading, self.paired) + (f"\n{self.note}" if self.note else "")

    def _repr_markdown_(self) -> str:
        return results_table(self, self.leading, self.paired, as_text) + (
            f"\n\n{as_text(self.note)}" if self.note else ""
        )

    def add_note(self, note: str | None) -> None:
        """Put it after those that the table has."""
        self.note = "\n".join(filter(None, (self.note, note))) or None

    def latex(self) -> str:
        """As a `tabular`, with its notes as comments above it."""
        header, lines = _cells(self, self.leading, self.paired)
        notes = ["Rates are in bit/s/Hz, with 95% intervals.", *(self.note or "").splitlines()]
        table = latex(header, lines, names=sum(title in (*self.leading, "scheme") for title in header))
        return "\n".join([*(f"% {note}" for note in notes), table, ""])

    def save(self, path: Path) -> None:
        """Write the rows to a CSV file, and the table beside it as LaTeX."""
        write_csv(self, path)
        self.save_latex(path.with_suffix(".tex"), overwrite=True)

    def save_latex(self, path: Path, overwrite: bool = False) -> None:
        """Write `latex` to a file."""
        with atomic_write(path, overwrite) as temporary:
            temporary.write_text(self.latex(), encoding="utf-8")
