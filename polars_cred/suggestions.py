"""What to say to a name that an option does not take. A hint never points to another model."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Collection

TYPO = 0.8  # difflib's likeness, from which one name is a slip for another
SHORT = 3  # letters; with one more, such a name is another: "log" and "logc", "bic" and "bicc"

# Names in R, actuar, statsmodels and glum, as `_folded` spells them, for what is the same here.
_SYNONYMS = {
    "family": {"gaussian": "normal", "bernoulli": "binomial", "wald": "inverse_gaussian"},
    "link": {"inversepower": "inverse", "reciprocal": "inverse", "logistic": "logit"},
    "likelihood": {"gaussian": "normal", "nbinom": "negative_binomial", "lnorm": "lognormal"},
    "estimator": {"ohlsson": "moments", "unbiased": "moments", "bichselstraub": "iterative"},
    "dispersion": {"x2": "pearson", "dev": "deviance"},
    "test": {"chisq": "chi2", "lrt": "chi2"},
    "transform": {"ln": "log"},
}
# Their names for what is asked for in another way here, or is not to be had.
_PEARSON = 'with dispersion="pearson".'
_ADVICE = {
    "family": {
        "quasipoisson|odp": f'For that, give family="poisson" {_PEARSON}',
        "quasibinomial": f'For that, give family="binomial" {_PEARSON}',
        "quasi|tw|tweedie.+|compoundpoisson.*": (
            'For a variance of μ^p, give family="tweedie" and p as power=.'
        ),
        "negativebinomial.*|negbin.*|nb[12]?|nbinom[12]?": (
            'There is no negative binomial family. For overdispersed counts, family="poisson" '
            f"{_PEARSON[:-1]} widens the standard errors."
        ),
    },
    "link": {
        "auto": "Leave link= out for the family's usual one.",
        "probit|cauchit|cauchy|cloglog|loglog|logc|sqrt|1mu2|inversesquared|power.*|tweedie.*"
        "|negativebinomial|cdf": "That link is not offered, and none of these is the same.",
    },
    "likelihood": {"pareto": "That estimates a tail index rather than a rate, and is not offered."},
    "estimator": {"buhlmanngisler": "With one level it is the same as 'moments'."},
    "transform": {"sqrt": "For the square root, give transform=0.5."},
}


def hint(option: str, value: object, choices: Collection[str]) -> str:
    """A sentence, with a space before it, or nothing. `value` may be another package's object."""
    given = value if isinstance(value, str) else getattr(value, "__name__", type(value).__name__)
    name = re.sub("(?<=.)(distribution|link)$", "", _folded(given)) or given
    spelled = {_folded(choice): choice for choice in choices}
    meant = spelled.get(_folded(given)) or spelled.get(name) or _SYNONYMS.get(option, {}).get(name)
    if meant not in choices:
        for pattern, advice in _ADVICE.get(option, {}).items():
            if re.fullmatch(pattern, name):
                return f" {advice}"
        slips = [choice for plain, choice in spelled.items() if _is_slip(name, plain)]
        meant = slips[0] if len(slips) == 1 and isinstance(value, str) else None
    return f" Did you mean {meant!r}?" if meant else ""


def _folded(name: str) -> str:
    """Without case, accents and punctuation: R's "inverse.gaussian" is "inverse_gaussian"."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def _is_slip(name: str, choice: str) -> bool:
    """A prefix, as in "unweighted", or a digit, as in "log2", makes another thing."""
    if name[:1] != choice[:1] or re.findall(r"\d", name) != re.findall(r"\d", choice):
        return False
    if len(choice) <= SHORT:
        return sorted(name) == sorted(choice)
    likeness = difflib.SequenceMatcher(None, name, choice).ratio()
    return abs(len(name) - len(choice)) <= 2 and likeness >= TYPO
