"""Crossed portfolios: a published one, and seeded ones with known variances."""

import numpy as np
import polars as pl

# Average claims and claim counts from Gisler and Müller, "Credibility for additive and
# multiplicative models".
_SEVERITY = [
    [4330, 4432, 3883, 3540, 3324, 3206, 3062, 3117, 3182, 3197, 3738, 3267],
    [1871, 4733, 3379, 3501, 3769, 3426, 3818, 4335, 2800, 2657, 5765, 2200],
    [1246, 4729, 3923, 3575, 3265, 2484, 2896, 2764, 9169, 3553, 1592, None],
    [5066, 4866, 3966, 3652, 3769, 4830, 3939, 2780, 3103, 1974, 6674, 2211],
]
_CLAIMS = [
    [204, 1397, 2161, 10650, 6239, 2746, 1870, 1478, 1306, 974, 620, 252],
    [12, 89, 251, 864, 501, 228, 209, 103, 48, 31, 9, 9],
    [9, 108, 184, 644, 261, 64, 23, 15, 3, 2, 3, 0],
    [49, 327, 427, 1427, 683, 105, 56, 24, 9, 10, 3, 1],
]
GISLER_MULLER = pl.DataFrame(
    [(a + 1, b + 1, _SEVERITY[a][b], _CLAIMS[a][b]) for a in range(4) for b in range(12)],
    ["a", "b", "x", "w"],
    orient="row",
)
XW = {"ratio": "x", "weight": "w"}


def cross(seed, sizes=(5, 7), rows=90, cell=0.5):
    """Uneven and with empty cells. σ² is 4, each factor's variance 1, and the cells' `cell`."""
    random = np.random.default_rng(seed)
    codes = [random.integers(size, size=rows) for size in sizes]
    w = random.gamma(1.5, 3, rows) + 0.5
    x = 20 + random.normal(0, np.sqrt(4 / w)) + random.normal(0, cell**0.5, sizes)[tuple(codes)]
    x += sum(random.normal(0, 1, size)[each] for size, each in zip(sizes, codes, strict=True))
    return pl.DataFrame({**dict(zip("abc", codes, strict=False)), "x": x, "w": w})
