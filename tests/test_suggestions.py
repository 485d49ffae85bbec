"""A hint for a name that an option does not take never points to a different model."""

import re
from pathlib import Path

import pytest

import polars_cred as pc
from polars_cred.errors import EXTRAS


def refusal(model, **options):
    with pytest.raises(pc.CredError) as caught:
        model(["zone", "fleet"], total="claims", **options)
    return str(caught.value)


def suggested(model, **options):
    found = re.search(r"Did you mean '(.*)'\?", refusal(model, **options))
    return found and found[1]


class NormalDistribution:
    """As glum names it."""


@pytest.mark.parametrize(
    ("model", "option", "given", "meant"),
    [
        *((pc.GLM, "family", name, "normal") for name in ("gaussian", "Gaussian", "gaussian()")),
        (pc.GLM, "family", NormalDistribution(), "normal"),
        (pc.GLM, "family", "inverse.gaussian", "inverse_gaussian"),
        (pc.GLM, "family", "InverseGaussian", "inverse_gaussian"),
        (pc.GLM, "family", "Gamma", "gamma"),
        (pc.GLM, "family", "poison", "poisson"),
        (pc.GLM, "link", "InversePower", "inverse"),
        (pc.GLM, "link", "LogLink", "log"),
        (pc.GLM, "link", "logistic", "logit"),
        (pc.GLM, "dispersion", "X2", "pearson"),
        (pc.Hierarchical, "estimator", "Ohlsson", "moments"),
        (pc.Hierarchical, "estimator", "Bühlmann-Gisler", "buhlmann_gisler"),
        (pc.Bayes, "likelihood", "gaussian", "normal"),
    ],
)
def test_another_name_for_the_same_model(model, option, given, meant):
    assert suggested(model, **{option: given}) == meant


@pytest.mark.parametrize(
    ("model", "option", "names"),
    [
        (pc.GLM, "family", "quasipoisson quasibinomial negative.binomial lognormal multinomial"),
        (pc.GLM, "family", "inverse_gamma zero_inflated_poisson beta_binomial loggamma"),
        (pc.GLM, "link", "cloglog loglog logc probit cauchit inverse_squared 1/mu^2 log10 sqrt"),
        (pc.Bayes, "likelihood", "pareto hypergeometric transformed_beta multinomial"),
        (pc.BuhlmannStraub, "collective", "unweighted"),
        (pc.BuhlmannStraub, "within", "quasipoisson"),
        (pc.BuhlmannStraub, "estimator", "noniterative quasi_likelihood"),
        (pc.BuhlmannStraub, "transform", "logit log1p log2"),
    ],
)
def test_a_different_model_is_never_suggested(model, option, names):
    assert {suggested(model, **{option: name}) for name in names.split()} == {None}


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"family": "quasipoisson"}, 'family="poisson" with dispersion="pearson"'),
        ({"family": "quasibinomial"}, 'family="binomial" with dispersion="pearson"'),
        ({"family": "tweedie(1.5)"}, "power="),
        ({"link": "auto"}, "Leave link= out"),
        ({"family": "binomial", "link": "cloglog"}, "not offered"),
    ],
)
def test_how_to_ask_for_it_here(options, advice):
    assert advice in refusal(pc.GLM, **options)


@pytest.mark.parametrize("extra", EXTRAS)
def test_the_advice_for_a_missing_extra_lists_its_packages(extra):
    project = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    line = re.search(rf"^{extra} = \[(.*)\]$", project, re.MULTILINE)[1]
    assert re.findall('"(.*?)"', line) == EXTRAS[extra]
