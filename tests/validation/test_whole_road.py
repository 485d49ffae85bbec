"""From real policies to a saved tariff."""

from dataclasses import replace

import polars as pl
import pytest
from pytest import approx

import polars_cred as pc


def band(name, *ends):
    return pl.sum_horizontal(pl.col(name) > end for end in ends)


def held_out_deviances(policies, models, **options):
    scores = policies.cred.cross_validate(models, folds=3, **options)
    return dict(scores.group_by("model").agg(pl.sum("deviance")).rows())


def test_belgian_policies(real_data, tmp_path):
    policies = real_data("beMTPL97.parquet").lazy()
    policies = policies.with_columns(
        age=band("ageph", 25, 30, 35, 45, 55, 65, 75), bonus=band("bm", 0, 1, 3, 6, 10)
    )
    start = pc.GLM(total="nclaims", weight="expo")
    model, path = policies.cred.stepwise(start, ["age", "bonus", "fuel"], credibility="postcode")
    assert path["term"].to_list() == [None, "bonus", "postcode", "age", "fuel"]
    assert policies.cred.drop1(model)["p_value"].max() < 1e-10
    scores = held_out_deviances(
        policies, {"with": model, "without": replace(model, credibility=())}
    )
    assert scores["with"] < scores["without"] - 200

    severity = pc.GLM(["coverage"], family="gamma", total="amount", weight="nclaims")
    fits = [policies.cred.fit(each) for each in (model, severity)]
    for fit in fits:
        residuals = policies.cred.residuals(fit).collect()["residual"]
        assert (residuals**2).sum() == approx(fit.statistics["deviance"])

    tariff = pc.Tariff({"liability": fits}).cap("postcode", lower=0.8, upper=1.3)
    tariff.rebalance(policies, 30e6, weight="expo").save(tmp_path / "tariff.cred")
    rated = policies.cred.rate(pc.load(tmp_path / "tariff.cred")).collect()
    assert rated["estimate"].dot(rated["expo"]) == approx(30e6)


def test_french_policies(real_data):
    keys = ["id_client", "id_vehicle"]
    claims = real_data("pg17trainclaim.parquet").group_by(keys).agg(claims=pl.sum("claim_nb"))
    policies = real_data("pg17trainpol.parquet").join(claims, keys, "left", maintain_order="left")
    start, candidates = pc.GLM(total="claims"), ["pol_coverage", "vh_fuel", "drv_sex1"]
    with pytest.raises(pc.CredError, match=r"87,346 rows.*fill_null\(0\)"):
        policies.cred.stepwise(start, candidates)
    policies = policies.with_columns(pl.col("claims").fill_null(0), age=band("vh_age", 3, 8, 14))
    plain = policies.cred.stepwise(start, [*candidates, "age"], criterion="bic").model
    assert plain.factors == ("pol_coverage", "vh_fuel", "age")

    models = {
        "none": plain,
        "factor": replace(plain, factors=[*plain.factors, "vh_make"]),
        "credibility": replace(plain, credibility="vh_make"),
    }
    with pytest.warns(pc.CredWarning, match="Model 'factor'"):
        scores = held_out_deviances(policies, models, keep_together="id_client")
    assert min(scores, key=scores.get) == "credibility"
