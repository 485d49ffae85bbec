"""Gisler and Müller, "Credibility for additive and multiplicative models".

The slides' average claim sizes, by a factor A of 4 levels and a factor B of 12.
"""

import math

import polars as pl

import polars_cred as pc

sizes = [
    [4330, 4432, 3883, 3540, 3324, 3206, 3062, 3117, 3182, 3197, 3738, 3267],
    [1871, 4733, 3379, 3501, 3769, 3426, 3818, 4335, 2800, 2657, 5765, 2200],
    [1246, 4729, 3923, 3575, 3265, 2484, 2896, 2764, 9169, 3553, 1592, None],
    [5066, 4866, 3966, 3652, 3769, 4830, 3939, 2780, 3103, 1974, 6674, 2211],
]
claims = [
    [204, 1397, 2161, 10650, 6239, 2746, 1870, 1478, 1306, 974, 620, 252],
    [12, 89, 251, 864, 501, 228, 209, 103, 48, 31, 9, 9],
    [9, 108, 184, 644, 261, 64, 23, 15, 3, 2, 3, 0],
    [49, 327, 427, 1427, 683, 105, 56, 24, 9, 10, 3, 1],
]
cells = pl.DataFrame(
    [(a + 1, b + 1, sizes[a][b], claims[a][b]) for a in range(4) for b in range(12)],
    ["A", "B", "size", "claims"],
    orient="row",
)

# The within variance needs the single claims, which the slides do not give, so it is theirs.
additive = {"ratio": "size", "weight": "claims", "form": "additive", "within": 32_647_932}
fit = cells.cred.fit(
    pc.Crossed(["A", "B"], estimator="marginal", collective="weighted", **additive)
)

print("The structure. The slides' table is rounded, which moves the variances a little.")
ours = pl.Series([fit.structure["collective"][0], *fit.structure["between"]]).round()
names = ["collective", "between, A", "between, B"]
print(pl.DataFrame({"figure": names, "slides": [3512, 41_434, 112_348], "ours": ours}))

# Infinite between variances give full credibility, which is the classical estimate.
unshrunk = {"A": math.inf, "B": math.inf}
classical = cells.cred.fit(pc.Crossed(["A", "B"], between=unshrunk, **additive))
effect = (pl.col("effect") - pl.col("effect").dot("weight") / pl.sum("weight")).round()
for factor in "AB":
    print(f"\nThe effects of {factor} about their weighted mean. The slides only draw them.")
    effects = fit.tables[factor].select(
        factor,
        claims="weight",
        least_squares=classical.tables[factor].select(effect).to_series(),
        credibility=effect,
    )
    with pl.Config(tbl_rows=12):
        print(effects)
