"""Size limits, checked before anything large is allocated."""

from risnet.support.errors import LimitError

MAX_USERS = 64
MAX_ANTENNAS = 256
MAX_ELEMENTS = 65_536
MAX_COUPLED_ELEMENTS = 2048
MAX_LINK_ENTRIES = 2**26  # K * K * N, the size of the matrix that solvers form for one sample
MAX_STATES = 4096
MAX_OWN_STATES = 2**21  # N * S, where each element has states of its own
MAX_SHARED_STATES = 2**24  # N * S, where all have the same
MAX_SCATTERING_ENTRIES = 2**24  # N * G, for connected blocks of G elements
MAX_SHARED_ENTRIES = 2**28  # C * (K + J) * N, for C channels that share a setting
MAX_FRAMES = 10**6  # that are simulated, or estimated from
MAX_PATTERN_ENTRIES = 2**26  # F * N, for the frames of one estimate
MAX_FILE_BYTES = 4 * 2**30  # a file on disk, and the arrays read from it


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


def check_arrays(users: int, hearing: int, sending: int = 1, elements: int = 1) -> None:
    """The same for K terminals with A antennas that hear, and pairs' M that send. Each antenna counts as a user."""
    check_size(users, elements)
    if users * hearing > MAX_USERS:
        raise LimitError(f"K = {users} with A = {hearing} antennas each is over the limit of {MAX_USERS} for K*A")
    if users * sending > MAX_ANTENNAS:
        raise LimitError(f"K = {users} with M = {sending} antennas each is over the limit of {MAX_ANTENNAS} for K*M")
    if users**2 * hearing * max(hearing, sending) * elements > MAX_LINK_ENTRIES:
        sizes = f"K = {users}, A = {hearing}, M = {sending} and N = {elements}"
        raise LimitError(f"{sizes} is over the limit of {MAX_LINK_ENTRIES} for K*K*A*N times A or M")


def check_bytes(what: str, size: int) -> None:
    """Refuse a file, or the arrays that it declares, over the size limit."""
    if size > MAX_FILE_BYTES:
        raise LimitError(
            f"{what} needs {size / 2**30:.1f} GiB, over the limit of {MAX_FILE_BYTES / 2**30:g} GiB; "
            "split the samples into several parts"
        )


def check_states(shape: tuple[int, ...], elements: int = 1) -> None:
    """Refuse a table of states, `[S]` or `[N, S]`, that is too large for a surface of `elements`."""
    elements, limit = (shape[0], MAX_OWN_STATES) if len(shape) == 2 else (elements, MAX_SHARED_STATES)
    if elements * shape[-1] > limit:
        raise LimitError(f"N = {elements} elements with S = {shape[-1]} states is over the limit of {limit:,} for N*S")


def check_frames(frames: int, elements: int = 1) -> None:
    """Refuse more frames than one estimate can take."""
    if frames > MAX_FRAMES:
        raise LimitError(f"F = {frames} frames is over the limit of {MAX_FRAMES:,}")
    if frames * elements > MAX_PATTERN_ENTRIES:
        raise LimitError(f"F = {frames} frames of N = {elements} is over the limit of {MAX_PATTERN_ENTRIES:,} for F*N")


def check_shared(channels: int, hops: int, elements: int) -> None:
    """Refuse more channels than can share one setting. Each has that many `hops`."""
    if channels * hops * elements > MAX_SHARED_ENTRIES:
        raise LimitError(f"C = {channels} channels of N = {elements} is over the limit of 2^28 for C*(K+M)*N")


def check_coupled(elements: int) -> None:
    """Refuse more elements than can be coupled, since each step then factorizes a matrix of N x N."""
    if elements > MAX_COUPLED_ELEMENTS:
        raise LimitError(f"N = {elements} elements with mutual coupling is over the limit of {MAX_COUPLED_ELEMENTS}")
