"""Runs of zeros, as halts, pegs and stale quotes leave them."""

import numpy as np

# Holidays stored as zeros make shorter runs than this.
LONG_RUN = 10


def longest_run(mask: np.ndarray) -> tuple[int, int]:
    """The first row and the length of the longest stretch of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    if not len(edges):
        return 0, 0
    first, stop = edges[np.argmax(edges[:, 1] - edges[:, 0])]
    return int(first), int(stop - first)


def ragged_range(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For counts (2, 3): the owners (0, 0, 1, 1, 1) and the numbers (0, 1, 0, 1, 2)."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
