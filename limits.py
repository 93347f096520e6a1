"""The largest inputs that we accept. Each is checked before anything is allocated for it."""

from .errors import LimitError

SITES = 2048
BONDS = 32_000
ORDER = 50_000  # beta * sum |J|, which bounds the mean length of a string
CHAINS = 1 << 20
SLOTS = 1 << 26  # chains * (cutoff + 4 * sites), the sampler's working set
SAMPLES = 10**13
WINDOW = 256
WIDTH = 1024
TRANSFORMER_ORDER = 2048
PAIR_ORBITS = 10_000
STRUCTURE_FACTOR_TERMS = 10**7  # momenta * orbits of site pairs
BOND_FILE_BYTES = 16 << 20
SAMPLE_FILE_BYTES = 4 << 30
RESULT_FILE_BYTES = 1 << 30
EXACT_SITES = 14


def check(what: str, value: float, limit: float, remedy: str) -> None:
    """Refuse a `value` above its `limit`."""
    if value > limit:
        shown = f"{value:.6g}" if value < 1e300 else "beyond 1e300"
        raise LimitError(f"{what} is {shown}, above the limit of {limit:.6g}. {remedy}")
