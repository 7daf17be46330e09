"""How many bins a histogram of transitions gets, and where their edges lie."""

import numpy as np
import scipy

_POWER = 0.27  # so that the count in a bin grows about as the square root of the record


def bin_count(transitions: int) -> int:
    return int(np.clip(round(transitions**_POWER), 2, 50))


def bin_levels(bins: int) -> np.ndarray:
    """Inner edges as probabilities; finer in the tails, where bins of equal mass lose most."""
    return scipy.special.ndtr(np.sqrt(2) * scipy.special.ndtri(np.arange(1, bins) / bins))
