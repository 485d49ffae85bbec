"""A solved model, to inspect, update and keep."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import polars as pl

from polars_cred import summary
from polars_cred.errors import CredError
from polars_cred.inputs.keys import key
from polars_cred.inputs.source import LocalSource, Source
from polars_cred.inputs.sums import Sums
from polars_cred.numerics.arrays import Floats
from polars_cred.options import require_flag
from polars_cred.protocol import Model, Solution
from polars_cred.rating.rater import Rater
from polars_cred.storage import archive
from polars_cred.storage.atomic import PathLike
from polars_cred.storage.registry import MODELS

if TYPE_CHECKING:
    from polars_cred.plot.fits import FitPlot


class Fit:
    """A model solved on some rows. It never changes: `update` gives a new one.

    Make one with `frame.cred.fit(model)` or `pc.load(path)`.

    Examples
    --------
    >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
    >>> fit = pc.datasets.hachemeister().cred.fit(model)
    >>> fit.table["estimate"].round(2).to_list()
    [2055.17, 1523.71, 1793.44, 1442.97, 1603.29]
    >>> round(fit.structure["k"].item()), fit.statistics["rows"], fit.tables, fit.model.by
    (1552, 60, {}, 'state')
    >>> chart = fit.plot.estimates()
    >>> trend = pc.Regression("state", ["quarter"], ratio="severity", weight="claims")
    >>> fit = pc.datasets.hachemeister().cred.fit(trend)
    >>> fit.within_matrix.shape, fit.between_matrix.shape
    ((1, 1), (2, 2))
    """

    _model: Model
    _solution: Solution
    _sums: Mapping[str, pl.DataFrame] | None  # None if saved without; empty if there were none.

    def __init__(self) -> None:
        raise CredError("A Fit comes from frame.cred.fit(model) or pc.load(path).")

    @classmethod
    def _of(cls, model: Model, solution: Solution, sums: Mapping[str, pl.DataFrame] | None) -> Fit:
        fit = object.__new__(cls)
        vars(fit).update(_model=model, _solution=solution, _sums=sums)
        return fit

    @classmethod
    def _from_rows(cls, source: Source, model: Model) -> Fit:
        if not isinstance(model, Model):
            given = (
                f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
            )
            also = " For a Fit, give its .model." if isinstance(model, Fit) else ""
            raise CredError(f"fit takes a model such as pc.BuhlmannStraub(...), not {given}.{also}")
        return cls._of(model, *model._fitted(source))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A Fit cannot be changed. update() gives a new one.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit._of, (self._model, self._solution, self._sums)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._model

    @property
    def table(self) -> pl.DataFrame:
        """The estimates: what the model's `cred` method returns."""
        return self._solution.table.clone()

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """Further tables by name, such as each level of a hierarchy."""
        return {name: table.clone() for name, table in self._solution.tables.items()}

    @property
    def structure(self) -> pl.DataFrame:
        """The collective, the within and between variances, and k, for each term."""
        return self._solution.structure.clone()

    @property
    def statistics(self) -> dict[str, Any]:
        """Row counts, convergence, and a GLM's deviance and criteria."""
        return dict(self._solution.statistics)

    @property
    def within_matrix(self) -> Floats:
        """The within covariance of a `Multivariate` fit; for `Regression`, σ² as 1 by 1."""
        return self._matrix("within_matrix")

    @property
    def between_matrix(self) -> Floats:
        """The between covariance of a `Multivariate` or `Regression` fit, in `structure` order."""
        return self._matrix("between_matrix")

    def _matrix(self, name: str) -> Floats:
        if name not in self._solution.state:
            raise AttributeError(f"Only Multivariate and Regression have {name}; see structure.")
        return self._solution.state[name].to_numpy(writable=True).copy()

    @property
    def plot(self) -> FitPlot:
        """Altair charts of this fit. They need the extra `plot`."""
        from polars_cred.plot.fits import FitPlot

        return FitPlot(self)

    @cached_property
    def _rater(self) -> Rater:
        return self._model._rater(self._solution)

    def update(self, frame: pl.DataFrame | pl.LazyFrame, *, refit: bool = True) -> Fit:
        """The fit to the old rows and these together, without reading the old ones.

        `refit=False` keeps the collective, the variances and a GLM's coefficients, so that only
        the groups' own experience moves their rates.

        Examples
        --------
        >>> rows = pc.datasets.hachemeister()
        >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims", period="quarter")
        >>> fit = rows.filter(pl.col("quarter") <= 8).cred.fit(model)
        >>> fit.update(rows.filter(pl.col("quarter") > 8)).table["estimate"].round(2).to_list()
        [2055.17, 1523.71, 1793.44, 1442.97, 1603.29]
        """
        require_flag("refit", refit)
        if self._sums is None:
            raise CredError(
                "This fit was saved with updatable=False, so it holds no sums to update. Fit the "
                "old and new rows together."
            )
        if not self._sums:
            raise CredError(
                "This fit holds no sums to update: its rows cannot be summed small, as with "
                "numeric terms, crossed credibility factors, a binomial prior or millions of "
                "tariff cells. Fit the old and new rows together."
            )
        model, source = self._model, LocalSource(frame)
        with (
            closing(model._restore(self._sums)) as old,
            closing(model._summarise(source)) as new,
            closing(old.merge(new)) as sums,
        ):
            model._check_source(_as_merged(source, sums))
            solution = model._solve(sums, None if refit else self._solution)
            return Fit._of(model, solution, sums.frames())

    def save(self, path: PathLike, *, updatable: bool = True) -> None:
        """Write one file that `pc.load` opens, in this release and every later one.

        The write is atomic. `updatable=False` leaves out the sums that `update` needs.

        Examples
        --------
        >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
        >>> pc.datasets.hachemeister().cred.fit(model).save("severity.cred", updatable=False)
        """
        require_flag("updatable", updatable)
        archive.write(path, "fit", self._saved(updatable))

    def write_excel(self, path: PathLike) -> None:
        """Write a workbook with a sheet per factor. It needs the extra `excel`.

        Examples
        --------
        >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
        >>> pc.datasets.hachemeister().cred.fit(model).write_excel("severity.xlsx")
        """
        from polars_cred.export.sheets import write_fit

        write_fit(self, path)

    def _saved(self, updatable: bool) -> dict[str, Any]:
        return {
            "model": type(self._model).__name__,
            # Defaults too, so that the file means the same if one should ever change.
            "arguments": self._model._arguments(),
            **{each.name: getattr(self._solution, each.name) for each in fields(Solution)},
            "sums": self._sums if updatable or not self._sums else None,
        }

    @classmethod
    def _from_saved(cls, saved: Mapping[str, Any]) -> Fit:
        kind = MODELS.get(saved["model"])
        if kind is None or not set(saved["arguments"]) <= {each.name for each in fields(kind)}:
            raise CredError(
                f"The file's model {saved['model']!r}, or one of its arguments, is newer than this "
                "polars-cred. Upgrade to open it."
            )
        solution = Solution(**{each.name: saved[each.name] for each in fields(Solution)})
        try:
            model = kind(**saved["arguments"])
        except CredError as error:
            raise CredError(
                f"The file's model is newer than this polars-cred, so upgrade to open it. {error}"
            ) from error
        return cls._of(model, solution, saved["sums"])

    def __repr__(self) -> str:
        return summary.as_text(summary.of_fit(self._model, self._solution))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.of_fit(self._model, self._solution))


def _as_merged(source: Source, sums: Sums) -> Source:
    """No rows, with the keys' dtypes after a merge: two Enums may leave text, without an order."""
    merged = {name: dtype for each in sums.frames().values() for name, dtype in each.schema.items()}
    schema = {name: merged.get(key(name), dtype) for name, dtype in source.schema.items()}
    return LocalSource(pl.DataFrame(schema=schema))
