import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc
from polars_cred.models.regression import covariances as regression
from polars_cred.models.regression.group_regressions import Basis, Lines, Moments
from tests.models.dense_vectors import by_group, dense_solve, random_covariance

ACTUAR = json.loads((Path(__file__).parents[1] / "reference" / "regression.json").read_text())
ESTIMATORS = pytest.mark.parametrize("estimator", ["moments", "iterative", "buhlmann_gisler"])
GROUPS = 20
shortcut_warns = pytest.mark.filterwarnings('ignore:estimator="buhlmann_gisler" assumes')


def portfolio(seed, groups=GROUPS):
    """Groups that start in different years. The first has one row and the second two."""
    rng = np.random.default_rng(seed)
    lengths = np.concatenate([[1, 2], rng.integers(5, 9, groups - 2)])
    group = np.repeat(np.arange(groups), lengths)
    t = np.concatenate([rng.integers(0, 4) + np.arange(length) for length in lengths])
    u, w = rng.normal(size=len(t)), rng.uniform(1, 9, len(t))
    lines = rng.normal([100, 3, -2], [10, 2, 3], (groups, 3))[group]
    x = lines[:, 0] + lines[:, 1] * (t - 5) + lines[:, 2] * u + rng.normal(0, 4 / np.sqrt(w))
    return pl.DataFrame({"g": group, "t": t, "u": u, "w": w, "x": x})


def fitted(rows, regressors=("t", "u"), **options):
    return rows.cred.fit(pc.Regression("g", regressors, ratio="x", weight="w", **options))


def design_of(rows, regressors=("t", "u")):
    return np.column_stack([np.ones(rows.height), *(rows[name] for name in regressors)])


def assert_dense(fit, rows):
    group = rows["g"].to_numpy()
    estimate, std_error, collective = dense_solve(
        group,
        design_of(rows, fit.structure["term"][1:]),
        rows["x"].to_numpy(),
        np.diag(fit.within_matrix.item() / rows["w"].to_numpy()),
        fit.between_matrix,
        groups=np.unique(group),
    )
    assert_allclose(by_group(fit, "estimate"), estimate, rtol=1e-8, atol=1e-10)
    assert_allclose(by_group(fit, "std_error"), std_error, rtol=1e-8)
    assert_allclose(fit.structure["collective"], collective, rtol=1e-8)


@pytest.mark.parametrize("estimator", ["iterative", "buhlmann_gisler"])
@pytest.mark.parametrize("case", ACTUAR, ids=lambda case: case["name"])
def test_equals_actuar(case, estimator):
    groups, expected = pl.DataFrame({"g": range(len(case["ratios"]))}), case[estimator]
    rows = groups.join(pl.DataFrame(case["regressors"]), how="cross", maintain_order="left_right")
    rows = rows.with_columns(x=np.ravel(case["ratios"]), w=np.ravel(case["weights"]))
    fit = fitted(rows, list(case["regressors"]), estimator=estimator)
    rates = groups.with_columns(**case["future"]).cred.rate(fit)["estimate"]
    assert_allclose(rates, expected["rates"], rtol=1e-6)
    assert_allclose(fit.within_matrix, expected["within"], rtol=1e-10)
    if estimator == "iterative":
        assert_allclose(fit.between_matrix, expected["between"], rtol=1e-6)
        assert fit.statistics["converged"]
    else:
        assert_allclose(by_group(fit, "z"), expected["z"], rtol=1e-10)


@pytest.mark.filterwarnings("ignore:The estimated variance.* negative")
@pytest.mark.parametrize("estimator", ["moments", "iterative"])
@pytest.mark.parametrize("seed", range(3))
def test_equals_the_dense_solve_and_balances(seed, estimator):
    rows = portfolio(seed)
    fit = fitted(rows, estimator=estimator)
    assert_dense(fit, rows)
    weighted = design_of(rows).T * rows["w"].to_numpy()
    rates = rows.cred.rate(fit)["estimate"].to_numpy()
    assert_allclose(weighted @ rates, weighted @ rows["x"].to_numpy(), rtol=1e-10)


@pytest.mark.parametrize("rank", range(4))
def test_a_given_structure_equals_the_dense_solve(rank):
    rows, between = portfolio(3), random_covariance(np.random.default_rng(rank), 3, rank)
    fit = fitted(rows, within=7, between=between)
    assert_allclose(fit.between_matrix, between, rtol=1e-10)
    assert_dense(fit, rows)


def test_a_regressor_that_is_constant_in_each_group():
    rows = portfolio(0).with_columns(u=(pl.col("g") + 0.3).sqrt())
    fit = fitted(rows, between=np.diag([100, 4, 0]))
    assert_dense(fit, rows)
    assert fit.table["observed"].is_null().all()
    assert fit.within_matrix == pytest.approx(fitted(rows, "t").within_matrix)


def test_observed_and_within_come_from_each_groups_own_line():
    rows = portfolio(1)
    fit, squares, degrees = fitted(rows), 0, 0
    for (g,), own in rows.filter(pl.col("g") > 1).group_by("g"):
        root = own["w"].sqrt().to_numpy()
        line, (residual,), *_ = np.linalg.lstsq(
            design_of(own) * root[:, None], own["x"].to_numpy() * root, rcond=None
        )
        assert_allclose(by_group(fit, "observed")[g], line, rtol=1e-9)
        squares, degrees = squares + residual, degrees + own.height - 3
    assert fit.within_matrix == pytest.approx(squares / degrees, rel=1e-10)
    assert fit.table["observed"].is_null().arg_true().to_list() == list(range(6))


def test_moments_are_unbiased_before_flooring():
    rows, rng = portfolio(0, groups=8), np.random.default_rng(0)
    group, weight, design = rows["g"].to_numpy(), rows["w"].to_numpy(), design_of(rows, ["t"])
    member = group[:, None] == np.arange(8)
    from_user = np.linalg.cholesky((design.T * weight) @ design / weight.sum()).T
    variances, within = np.array([3.0, 0.5]), 20.0

    def draw():
        lines = np.linalg.solve(from_user, rng.normal(5, np.sqrt(variances), (8, 2)).T).T
        x = (design * lines[group]).sum(axis=1) + rng.normal(0, np.sqrt(within / weight))
        values = np.stack([design[:, 1], x])
        totals = values * weight @ member
        gaps = values - (totals / (weight @ member))[:, group]
        squares = gaps[:, None] * gaps * weight @ member
        moments = Moments.of(member.sum(axis=0), weight @ member, totals, squares)
        lines = Lines.of(moments, Basis.of(moments))
        noise = lines.residuals.sum() / (len(x) - lines.ranks.sum())
        return [*regression.moment_variances(lines, noise), noise]

    draws = np.array([draw() for _ in range(2500)])
    assert (abs(draws.mean(axis=0) - [*variances, within]) < 3.5 * draws.std(axis=0) / 50).all()


@shortcut_warns
def test_the_shortcuts_std_error_is_its_true_error():
    """The estimates are linear in the ratios, so their error follows from the weights on each."""
    rows = portfolio(0, groups=5)
    group, design, w = rows["g"].to_numpy(), design_of(rows, ["t"]), rows["w"].to_numpy()
    fit = fitted(rows, "t", estimator="buhlmann_gisler")
    between, within = fit.between_matrix, fit.within_matrix.item()
    from_user = np.linalg.cholesky((design.T * w) @ design / w.sum()).T
    basis, scaled = design @ np.linalg.inv(from_user), from_user @ between @ from_user.T
    precisions, scores = [], []
    for g in range(5):
        weighted = basis.T * w * (group == g)
        information = weighted @ basis
        if g > 0:
            shortcut = np.diag(np.diag(information))
            information, weighted = shortcut, shortcut @ np.linalg.solve(information, weighted)
        damping = np.linalg.inv(information @ scaled + within * np.eye(2))
        precisions.append(damping @ information)
        scores.append(damping @ weighted)
    averaging = np.linalg.solve(sum(precisions), sum(scores))
    covariance = design @ between @ design.T * (group[:, None] == group) + np.diag(within / w)
    for g in range(5):
        in_basis = averaging + scaled @ (scores[g] - precisions[g] @ averaging)
        weights, target = np.linalg.solve(from_user, in_basis), between @ design.T * (group == g)
        error = weights @ covariance @ weights.T - 2 * weights @ target.T + between
        assert_allclose(by_group(fit, "estimate")[g], weights @ rows["x"].to_numpy(), rtol=1e-9)
        assert_allclose(by_group(fit, "std_error")[g], np.sqrt(np.diag(error)), rtol=1e-9)


def test_the_shortcut_warns_where_groups_cover_different_years():
    with pytest.warns(pc.CredWarning, match="cover the same values of 't'.* groups, such as g = 1"):
        fitted(portfolio(0), "t", estimator="buhlmann_gisler")


@ESTIMATORS
@pytest.mark.parametrize("within", [None, "poisson"])
@pytest.mark.filterwarnings("ignore:Column .x. varies")
def test_no_regressor_is_buhlmann_straub(within, estimator):
    rows, iterative = portfolio(2), estimator == "iterative"
    options = {"within": within, "estimator": "iterative" if iterative else "moments"}
    theirs = rows.cred.buhlmann_straub("g", ratio="x", weight="w", **options)
    ours = fitted(rows, [], within=within, estimator=estimator).table.drop("term")
    assert_allclose(ours, theirs, rtol=1e-8 if iterative else 1e-11)


@shortcut_warns
@ESTIMATORS
@pytest.mark.parametrize("period", [None, "t"])
@pytest.mark.parametrize(("offset", "unit"), [(2015, 1), (1.6e9, 31_557_600), (0, 1e-9)])
def test_the_regressors_units_do_not_matter(offset, unit, period, estimator):
    rows = portfolio(1)
    moved = rows.with_columns(t=offset + unit * pl.col("t").cast(pl.Float64))
    first, second = (fitted(each, estimator=estimator, period=period) for each in (rows, moved))
    rates = moved.cred.rate(second)["estimate"]
    assert_allclose(rates, rows.cred.rate(first)["estimate"], rtol=1e-11)
    assert_allclose(second.table["z"], first.table["z"], atol=1e-10)


@shortcut_warns
@ESTIMATORS
@pytest.mark.parametrize("spread", [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_exact_lines_are_given_back(spread, estimator, recwarn):
    g, t = pl.col("g"), pl.col("t")
    line = 10.1 + spread[0] * g.sin() + (0.3 + spread[1] * g.cos()) * t
    rows = portfolio(0).filter(g > 0).with_columns(x=line)
    fit = fitted(rows, "t", estimator=estimator)
    assert fit.within_matrix < 1e-15 * (rows["w"] * rows["x"] ** 2).mean()
    assert_allclose(rows.cred.rate(fit)["estimate"], rows["x"], rtol=1e-8)
    assert (fit.table["std_error"] < 1e-6).all()
    assert all(each.category is pc.CredWarning for each in recwarn)


def test_a_negative_variance_is_floored_with_a_warning():
    rows = portfolio(0)
    with pytest.warns(pc.CredWarning, match="negative for 'intercept', 't'"):
        fit = fitted(rows, "t", within=1e6)
    pooled = np.polyfit(rows["t"], rows["x"], 1, w=rows["w"].sqrt())[::-1]
    assert_allclose(by_group(fit, "estimate"), np.tile(pooled, (GROUPS, 1)), rtol=1e-10)
    assert not fit.table["z"].to_numpy().any()


def test_warns_when_the_iteration_does_not_converge(limits):
    limits(regression_rounds=2)
    with pytest.warns(pc.CredWarning, match="did not converge in 2 iterations"):
        assert fitted(portfolio(0), estimator="iterative").statistics["converged"] is False


@shortcut_warns
@ESTIMATORS
def test_blocks_do_not_matter(estimator, limits):
    rows = portfolio(0, groups=100)
    whole = fitted(rows, estimator=estimator).table.drop("term")
    limits(matrix_block_entries=1)
    assert_allclose(fitted(rows, estimator=estimator).table.drop("term"), whole, rtol=1e-9)


def test_a_null_regressor_gives_a_null_rate():
    future = pl.DataFrame({"g": 3, "t": [12, None]})
    fit = fitted(portfolio(0), "t")
    expected = by_group(fit, "estimate")[3] @ [1, 12]
    assert future.cred.rate(fit)["estimate"].to_list() == [pytest.approx(expected), None]


@pytest.mark.parametrize("estimator", ["moments", "iterative"])
def test_massachusetts_towns_with_a_trend(real_data, estimator, recwarn):
    rows = real_data("usmassBI2.csv").select(g="TOWNCODE", t="YEAR", x="AC", w="PPSM")
    rows = rows.with_columns(pl.col("w") / 1000)
    since = rows.with_columns(pl.col("t") - 1993)
    fit, centred = (fitted(each, "t", estimator=estimator) for each in (rows, since))
    assert fit.table.height == 2 * 29
    assert_dense(centred, since)
    rates = rows.cred.rate(fit)["estimate"]
    assert_allclose(rates, since.cred.rate(centred)["estimate"], rtol=1e-10)
    assert rates.dot(rows["w"]) == pytest.approx(rows["x"].dot(rows["w"]), rel=1e-10)
    assert not recwarn


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (pl.lit(0.1), "'u' is 0.1 in every observation"),
        (pl.lit(0), "'u' is 0 in every observation"),
        (pl.col("t") / 7 + 2000, "'u' is aliased.* of 't'"),
    ],
)
@pytest.mark.parametrize("period", [None, "t"])
def test_refuses_aliased_regressors(u, message, period):
    with pytest.raises(pc.CredError, match=message):
        fitted(portfolio(0).with_columns(u=u), period=period)


def test_refuses_groups_too_short_to_show_a_between_matrix():
    rows = portfolio(0).filter(pl.col("g") < 2).with_columns(t=pl.col("g"))
    with pytest.raises(pc.CredError, match="too few or too short"):
        fitted(rows, "t")
    with pytest.raises(pc.CredError, match="two groups with a line of their own"):
        fitted(rows, "t", estimator="iterative")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regressors": ["t", "t"]}, "twice"),
        ({"regressors": "x"}, "in regressors= and in ratio="),
        ({"regressors": "intercept"}, "adds by itself"),
        ({"regressors": [f"x{i}" for i in range(101)]}, "limit of 100"),
        ({"by": "term"}, "name of a column of the result"),
        ({"within": -1}, "at least 0"),
        ({"between": 1}, "2 by 2 matrix in the order 'intercept', 't'"),
        ({"between": np.eye(2), "estimator": "iterative"}, "nothing to estimate"),
        ({"estimator": "iterate"}, "Did you mean 'iterative'"),
    ],
)
def test_refuses_arguments(options, message):
    with pytest.raises(pc.CredError, match=message):
        pc.Regression(**{"by": "g", "regressors": "t", "ratio": "x"} | options)
