"""The largest inputs that we accept. Each is checked before anything is allocated for it."""

from .errors import LimitError

SITES = 1 << 20  # an ion of spin S counts as 2S sites, here and in the bonds
BONDS = 4_000_000
RSSE_SITES = 8192
RSSE_BONDS = 400_000
PAIR_SITES = 2048  # for what holds all pairs: the networks, correlations and S(q)
NETWORK_BONDS = 32_000
SPIN = 8
CELLS = 1 << 23  # of the loop-wise estimator, in one sample
ORDER = 200_000  # beta * sum |J|, which bounds the mean length of a string
LOOP_ORDER = 30_000_000  # the same for the loop sampler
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
EXACT_STATES = 1 << EXACT_SITES


def check(what: str, value: float, limit: float, remedy: str) -> None:
    """Refuse a `value` above its `limit`."""
    if value > limit:
        shown = f"{value:.6g}" if value < 1e300 else "beyond 1e300"
        raise LimitError(f"{what} is {shown}, above the limit of {limit:.6g}. {remedy}")
