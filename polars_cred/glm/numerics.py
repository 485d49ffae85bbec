"""Numeric terms between the user's units and the orthogonal columns that are fitted."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from polars_cred.errors import CredError
from polars_cred.glm.core.design import Block, Design
from polars_cred.glm.core.information import JointInformation
from polars_cred.glm.core.orthogonal import NumericOverflowError, Orthogonal, orthogonal
from polars_cred.glm.core.store import Store
from polars_cred.glm.terms.protocol import Term
from polars_cred.inputs.faults import overflow_message
from polars_cred.numerics.arrays import Flags, Floats
from polars_cred.options import term_name

_MOST_CANCELLED = 1e6  # Past this growth of the intercept's variance, x′Cx has under ten digits.


def with_multipliers(
    blocks: Sequence[Block], terms: Sequence[Term], columns: Sequence[str], store: Store
) -> list[Block]:
    """Terms with the same factors have their numeric parts made orthogonal to each other."""
    changed, known = list(blocks), dict[tuple[tuple[int, ...], ...], Orthogonal]()
    for keys in dict.fromkeys(each.keys for each in terms if each.numerics):
        slopes = [at for at, each in enumerate(terms) if each.numerics and each.keys == keys]
        products = tuple(tuple(map(columns.index, terms[at].numerics)) for at in slopes)
        if products not in known:
            try:
                known[products] = orthogonal(store, products)
            except NumericOverflowError as error:
                name = term_name(columns[at] for at in error.args[0])
                raise CredError(overflow_message(name)) from None
        for place, at in enumerate(slopes):
            codes = replace(blocks[at].codes, multiplier=(known[products], place))
            changed[at] = replace(blocks[at], codes=codes)
    return changed


def origins(design: Design, columns: Sequence[str]) -> dict[str, float]:
    """A round value near each numeric column's mean."""
    first = next((b.codes.multiplier[0] for b in design.blocks if b.codes.multiplier), None)
    means = zip(first.products, first.means, strict=True) if first else ()
    return {
        columns[at[0]]: float(round(m) if abs(m) > 10 else f"{m:.1g}")
        for at, m in means
        if not at[1:]
    }


def in_users_units(
    design: Design,
    coefficients: Floats,
    covariance: Floats,
    aliased: Flags,
    information: JointInformation,
) -> tuple[Floats, Floats | None]:
    """The coefficients of the user's own columns. The covariance is changed in place.

    Where the columns lie far from 0 it also gives a root of the covariance, as `Extras` has it.
    """
    from scipy.sparse import csr_array, eye_array

    slopes = [at for at, each in enumerate(design.blocks) if each.codes.multiplier]
    if not slopes:
        return coefficients, None
    change = eye_array(design.size, format="lil")
    for at in slopes:
        codes = design.blocks[at].codes
        assert codes.multiplier is not None
        # The term without a numeric part comes first, and all have the same free slots.
        family = [
            c
            for c, b in zip(design.columns, design.blocks, strict=True)
            if b.codes.codings == codes.codings and b.codes.level is None
        ]
        shares = codes.multiplier[0].in_users_units()[:, 1 + codes.multiplier[1]]
        for rows, share in zip(family, shares, strict=True):
            change[rows, design.columns[at]] = share
    units: Any = csr_array(change)
    # An aliased column is to stay at 0, so what it would be given goes to those that it equals.
    if len(held := np.flatnonzero(aliased & (np.diff(units.indptr) > 1))):
        nulls = (
            np.eye(design.size)[:, held]
            - covariance @ information.among(np.arange(design.size))[:, held]
        )
        nulls = units @ nulls
        units = csr_array(units - nulls @ np.linalg.solve(nulls[held], units[held].toarray()))
    changed, root, free = units @ (units @ covariance).T, None, np.ix_(~aliased, ~aliased)
    if changed[0, 0] > _MOST_CANCELLED * covariance[0, 0]:
        with suppress(np.linalg.LinAlgError):
            upper = np.linalg.cholesky(covariance[free][::-1, ::-1])[::-1, ::-1]
            root = units[~aliased][:, ~aliased] @ upper
    covariance[:] = changed
    return np.where(aliased, 0.0, units @ coefficients), root
