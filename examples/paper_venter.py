"""Venter, "Structured Credibility in Applications" (1985).

The paper has formulas and no tables. So this works three of them out by hand, beside our results.
"""

from math import exp, gamma

import numpy as np
import polars as pl

import polars_cred as pc


def compare(title: str, paper: float, ours: float) -> None:
    print(f"{title:52}{paper:12,.4f}{ours:12,.4f}")


print(f"{'':52}{'formula':>12}{'ours':>12}")
x = np.array([800.0, 1200, 950, 14_000])
claims, n = pl.DataFrame({"class": "A", "paid": x}), len(x)

# The lognormal. The letters are Venter's.
N, S, T = 7, 0.5, 1.1
K = T**2 / S**2
Z = n / (n + K)
paper = exp(T**2 * (n + K + 1) / (2 * (n + K))) * exp(N * (1 - Z) + Z * np.log(x).mean())
of_logs = {"mean": N, "sd": S, "sd_lik": T}
ours = claims.cred.bayes("class", total="paid", likelihood="lognormal", parameters=of_logs)
compare("Lognormal claims", paper, ours["estimate"].item())

# The transformed gamma.
s, r, a, c = 6, 2, 0.5, 9000
K = (s - 1) / r
Z = n / (n + K)
J = (n + K) ** (1 / a) * gamma(s + n * r - 1 / a) * gamma(r + 1 / a) / gamma(s + n * r) / gamma(r)
paper = J * ((1 - Z) * r * c**a / (s - 1) + Z * (x**a).mean()) ** (1 / a)
of_roots = {"shape": s, "rate": c**a, "shape_lik": r, "power": a}
ours = claims.cred.bayes("class", total="paid", likelihood="transformed_gamma", parameters=of_roots)
compare("Transformed gamma claims", paper, ours["estimate"].item())

# Correlated variables, with one weight and no covariance within a class.
policies = pc.datasets.simulate(50_000, makes=8)
model = pc.Multivariate("make", total=["claims", "amount"], weight="exposure", within="diagonal")
fit = policies.cred.fit(model)
first = fit.table.head(2)
weight, observed, collective = first["weight", "observed", "collective"].to_numpy().T
equations = fit.between_matrix + np.diag(fit.structure["within"].to_numpy() / weight)
Z = np.linalg.solve(equations, fit.between_matrix[1])
paper = collective[1] + Z @ (observed - collective)
compare("A make's cost, helped by its frequency", paper, first["estimate"][1])
