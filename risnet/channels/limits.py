"""Size limits, checked before anything large is allocated."""

MAX_USERS = 64
MAX_ANTENNAS = 256
MAX_ELEMENTS = 65_536
MAX_LINK_ENTRIES = 2**26  # K * K * N, the size of the matrix that solvers form for one sample
MAX_FILE_BYTES = 4 * 2**30  # a file on disk, and the arrays read from it


class LimitError(ValueError):
    """The input is larger than risnet serves."""


def check_size(users: int, elements: int, senders: int | None = None) -> None:
    """Refuse a K or an N that the solvers cannot serve. There are K `senders`, unless they are antennas."""
    if not 1 <= users <= MAX_USERS:
        raise LimitError(f"K = {users} pairs is outside the limit of 1 to {MAX_USERS}; check the axis order")
    if not 1 <= elements <= MAX_ELEMENTS:
        raise LimitError(f"N = {elements} elements is outside the limit of 1 to {MAX_ELEMENTS}")
    if senders is not None and not 1 <= senders <= MAX_ANTENNAS:
        raise LimitError(f"M = {senders} antennas is outside the limit of 1 to {MAX_ANTENNAS}; check the axis order")
    if users * max(users, senders or 0) * elements > MAX_LINK_ENTRIES:
        raise LimitError(f"K = {users} with N = {elements} is over the limit of {MAX_LINK_ENTRIES} for K*K*N or K*M*N")


def check_bytes(what: str, size: int) -> None:
    """Refuse a file, or the arrays that it declares, over the size limit."""
    if size > MAX_FILE_BYTES:
        raise LimitError(
            f"{what} needs {size / 2**30:.1f} GiB, over the limit of {MAX_FILE_BYTES / 2**30:g} GiB; "
            "split the samples into several parts"
        )
