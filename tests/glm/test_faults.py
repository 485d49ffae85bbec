"""Narrowed sums, damaged sums, named levels, wide factors and totals rows."""

import datetime as dt
import io
import zipfile
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cred as pc
from tests.glm.alternation import design, glm
from tests.glm.portfolios import COLUMNS, family, fitted, portfolio, rates, term

NESTED = pc.Nested("make", "model")


@pytest.mark.filterwarnings("ignore:The estimated variance between")
@pytest.mark.parametrize("options", [{}, {"numeric": "x"}, family(1.5)])
def test_a_nested_factor_with_few_claims_loses_its_lowest_level(options):
    power = options.get("power", 1)
    rows = portfolio(
        0, 4000, power=power, rate=0.05**power, sizes=(6, 300, 1), variances=(0.5, 0, 0)
    )
    model = pc.GLM(["age", "zone"], credibility=NESTED, **COLUMNS, **options)
    direct = fitted(rows, credibility="make", **options).statistics["deviance"]
    assert rows.cred.drop1(model).filter(term="model")["deviance"].item() == pytest.approx(direct)
    assert rows.cred.stepwise(model).model.credibility == ("make",)


DAMAGE = {
    "too high": lambda codes: codes + 1000,
    "negative": lambda codes: codes - 1000,
    "wide": lambda codes: codes.cast(pl.Int64) + 2**32,
    "fraction": lambda codes: codes / 2,
    "text": lambda codes: codes.cast(pl.String),
    "null": lambda codes: codes.shift(),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("column", ["cell:size", "cell:factor:1", "entry:level:0"])
def test_damaged_sums_are_refused(column, damage, tmp_path):
    rows, path = portfolio(), tmp_path / "fit.cred"
    fitted(rows, credibility="model").save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            if name.endswith(".parquet") and column in (frame := pl.read_parquet(data)):
                frame.with_columns(DAMAGE[damage](frame[column])).write_parquet(new := io.BytesIO())
                data = new.getvalue()
            archive.writestr(name, data)
    with pytest.raises(pc.CredError, match="damaged"):
        pc.load(path).update(rows)


DAYS = [dt.date(2024, month, 1) for month in (1, 2, 3)]
TIMES = [dt.datetime(2024, month, 1) for month in (1, 2, 3)]
NUMBERS = [0.5, 0.85, 1.1]


@pytest.mark.parametrize(
    ("levels", "names"),
    [
        (pl.Series(NUMBERS).cast(pl.Decimal(4, 2)), NUMBERS),
        (pl.Series(NUMBERS).cast(pl.Decimal(6, 4)), [Decimal(str(each)) for each in NUMBERS]),
        (pl.Series(NUMBERS), [Decimal(str(each)) for each in NUMBERS]),
        (pl.Series(NUMBERS, dtype=pl.Float32), NUMBERS),
        (pl.Series(NUMBERS, dtype=pl.Float32), [Decimal(str(each)) for each in NUMBERS]),
        (pl.Series(NUMBERS), np.array(NUMBERS, np.float32)),
        (pl.Series(NUMBERS).cast(pl.Decimal(4, 2)), np.array(NUMBERS, np.float32)),
        (pl.Series([1, 2, 3], dtype=pl.UInt8), [1.0, 2.0, 3.0]),
        (pl.Series([1.0, 2.0, 3.0]), np.arange(1, 4)),
        (pl.Series(list("abc"), dtype=pl.Categorical), "abc"),
        (pl.Series(list("abc"), dtype=pl.Enum(list("cba"))), "abc"),
        (pl.Series(DAYS), DAYS),
        (pl.Series(TIMES, dtype=pl.Datetime("ns")), TIMES),
    ],
)
def test_base_and_fixed_name_a_level_as_rate_does(levels, names, tmp_path):
    rows = pl.DataFrame({"bonus": levels, "total": [9, 5, 8], "weight": [30, 20, 10]})
    fit = fitted(rows, ["bonus"], base={"bonus": names[2]}, fixed={"bonus": {names[1]: 0.5}})
    assert_allclose(rates(rows, fit), [0.3, 0.325, 0.65])
    fit.save(tmp_path / "fit.cred")
    assert_allclose(rates(rows, pc.load(tmp_path / "fit.cred").update(rows)), [0.3, 0.325, 0.65])


@pytest.mark.parametrize("options", [{}, {"numeric": "x"}, {"credibility": "model"}])
@pytest.mark.parametrize("weight", ["weight", None])
def test_the_advice_for_fixing_a_new_level_works(weight, options):
    rows, options = portfolio(), options | {"weight": weight, "base": {"zone": 0}}
    quotes = pl.concat(rows.head(1).with_columns(zone=pl.lit(at, pl.Int64)) for at in (0, 9))
    with pytest.raises(pc.CredError, match=r"weight of 0.*weight="):
        rates(quotes, fitted(rows, **options))
    with pytest.raises(pc.CredError, match=r"weight of 0.*weight="):
        fitted(rows, fixed={"zone": {9: 1.5}}, **options)
    empty = quotes[1].with_columns(weight=0.0, total=0.0)
    more = pl.concat([rows if weight else rows.with_columns(weight=1.0), empty])
    fit = fitted(more, fixed={"zone": {9: 1.5}}, **options | {"weight": "weight"})
    base = rates(quotes[0], fitted(rows, **options))
    assert_allclose(rates(quotes, fit), base * [1, 1.5])


def wide_portfolio(power):
    return portfolio(0, 3000, power=power, rate=4, sizes=(3, 300, 5), unevenness=0)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("pair", [None, ("age", "zone"), ("zone", "x")])
def test_a_wide_factor_equals_the_dense_solve(pair, power):
    rows, factors = wide_portfolio(power), ["age", "model", "zone"]
    options = {"numeric": "x", "interactions": [pair] if pair else [], **family(power)}
    fit = fitted(rows, factors, base=dict.fromkeys(factors, 0), **options)
    x, w = design(rows, factors, ["x"]), rows["weight"].to_numpy()
    margins = [design(rows, [e] * (e != "x"), [e] * (e == "x"))[:, 1:] for e in pair or ()]
    if pair:
        x = np.hstack([x, np.einsum("ri,rj->rij", *margins).reshape(len(x), -1)])
    start = np.r_[np.log(4), np.zeros(x.shape[1] - 1)]
    coefficients = glm(x, rows["total"].to_numpy() / w, w, 1.0, power, start)
    covariance = np.linalg.inv((x.T * w * np.exp(x @ coefficients) ** (2 - power)) @ x)
    free, scale = (
        fit.table.drop_nulls("std_error"),
        1 if power == 1 else fit.statistics["dispersion"],
    )
    assert_allclose(free["coefficient"], coefficients, atol=1e-7)
    assert_allclose(free["std_error"] ** 2, scale * np.diag(covariance), rtol=1e-6)


@pytest.mark.parametrize(
    ("factors", "numeric", "named"),
    [
        (["model", "make"], ["x"], "2 columns.*make = "),
        (["make", "model"], ["x"], "2 columns.*model = "),
        (["model"], ["x", "make"], "1 column .*: make"),
    ],
)
def test_what_a_wide_factor_determines_is_aliased(factors, numeric, named):
    rows = wide_portfolio(1)
    with pytest.warns(pc.CredWarning, match=named):
        fit = fitted(rows, factors, numeric=numeric)
    plain = fitted(rows, ["model"], numeric="x")
    assert_allclose(rates(rows, fit), rates(rows, plain), rtol=1e-7)
    assert fit.statistics["df_residual"] == plain.statistics["df_residual"]
    assert_allclose(term(fit, "x")["std_error"], term(plain, "x")["std_error"], rtol=1e-7)


def test_running_out_of_memory_names_the_wide_factor(monkeypatch):
    allocate = np.vstack

    def capped(*arguments, **options):
        array = allocate(*arguments, **options)
        if array.ndim == 2 and min(array.shape) > 3 and max(array.shape) in range(300, 310):
            raise MemoryError
        return array

    rows = wide_portfolio(1)
    monkeypatch.setattr(np, "vstack", capped)
    with pytest.raises(pc.CredError, match=r"not enough memory.*'model'.*credibility="):
        fitted(rows, ["age", "model"])


@pytest.mark.filterwarnings("ignore:The estimated variance between")
@pytest.mark.parametrize("factors", [[], ["zone"]])
@pytest.mark.parametrize("many", ["model", NESTED, ["area", "model"]])
def test_a_totals_row_in_a_credibility_factor_is_announced(many, factors):
    rows = portfolio().cast({"model": pl.String})
    last = rows.head(1).with_columns(model=pl.lit("Total"), **{n: rows[n].sum() for n in COLUMNS})
    with pytest.warns(pc.CredWarning, match="'Total'.*totals row"):
        fitted(pl.concat([rows, last]), factors, credibility=many)
