"""A solved model, to inspect, update and keep."""

from __future__ import annotations

from contextlib import closing
from typing import Any, ClassVar, NoReturn, TypeVar

import polars as pl

from polars_cred import summary
from polars_cred.errors import CredError
from polars_cred.export.sheets import write_fit
from polars_cred.inputs.keys import key
from polars_cred.inputs.source import LocalSource, Source
from polars_cred.inputs.sums import Sums
from polars_cred.numerics.arrays import Floats
from polars_cred.options import require_flag
from polars_cred.plot.fits import FitPlot
from polars_cred.protocol import Model, steps_of
from polars_cred.solved import Solved
from polars_cred.storage import archive
from polars_cred.storage.atomic import PathLike
from polars_cred.storage.fits import saved_fit

FaceT = TypeVar("FaceT", bound="Face")


class Face:
    """A public object that never changes, and prints as its summary."""

    _INSTEAD: ClassVar[str]  # What a user does to get a changed one.

    def _summary(self) -> summary.Summary:
        raise NotImplementedError

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. {self._INSTEAD}")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        return summary.as_text(self._summary())

    def _repr_html_(self) -> str:
        return summary.as_html(self._summary())


def face_of(kind: type[FaceT], **held: object) -> FaceT:
    """One of this kind with these members, without a call of its `__init__`."""
    face = object.__new__(kind)
    vars(face).update(held)
    return face


class Fit(Face):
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

    _solved: Solved
    _INSTEAD = "update() gives a new one."

    def __init__(self) -> None:
        raise CredError("A Fit comes from frame.cred.fit(model) or pc.load(path).")

    def __reduce__(self) -> tuple[Any, ...]:
        return fit_of, (self._solved,)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._solved.model

    @property
    def table(self) -> pl.DataFrame:
        """The estimates: what the model's `cred` method returns."""
        return self._solved.solution.table.clone()

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """Further tables by name, such as each level of a hierarchy."""
        return {name: table.clone() for name, table in self._solved.solution.tables.items()}

    @property
    def structure(self) -> pl.DataFrame:
        """The collective, the within and between variances, and k, for each term."""
        return self._solved.solution.structure.clone()

    @property
    def statistics(self) -> dict[str, Any]:
        """Row counts, convergence, and a GLM's deviance and criteria."""
        return dict(self._solved.solution.statistics)

    @property
    def within_matrix(self) -> Floats:
        """The within covariance of a `Multivariate` fit; for `Regression`, σ² as 1 by 1."""
        return self._matrix("within_matrix")

    @property
    def between_matrix(self) -> Floats:
        """The between covariance of a `Multivariate` or `Regression` fit, in `structure` order."""
        return self._matrix("between_matrix")

    def _matrix(self, name: str) -> Floats:
        if name not in self._solved.solution.state:
            raise AttributeError(f"Only Multivariate and Regression have {name}; see structure.")
        return self._solved.solution.state[name].to_numpy(writable=True).copy()

    @property
    def plot(self) -> FitPlot:
        """Altair charts of this fit. They need the extra `plot`."""
        return FitPlot(self._solved)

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
        if self._solved.sums is None:
            raise CredError(
                "This fit was saved with updatable=False, so it holds no sums to update. Fit the "
                "old and new rows together."
            )
        if not self._solved.sums:
            raise CredError(
                "This fit holds no sums to update: its rows cannot be summed small, as with "
                "numeric terms, crossed credibility factors, a binomial prior, an estimated power "
                "or millions of tariff cells. Fit the old and new rows together."
            )
        steps, source = steps_of(self.model), LocalSource(frame)
        with (
            closing(steps.restore(self._solved.sums)) as old,
            closing(steps.summarise_more(source, old)) as new,
            closing(old.merge(new)) as sums,
        ):
            steps.check_source(_as_merged(source, sums))
            solution = steps.solve(sums, None if refit else self._solved.solution)
            return fit_of(Solved(self.model, solution, sums.frames()))

    def save(self, path: PathLike, *, updatable: bool = True) -> None:
        """Write one file that `pc.load` opens, in this release and every later one.

        The write is atomic. `updatable=False` leaves out the sums that `update` needs.

        Examples
        --------
        >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
        >>> pc.datasets.hachemeister().cred.fit(model).save("severity.cred", updatable=False)
        """
        require_flag("updatable", updatable)
        archive.write(
            path, "fit", saved_fit(self._solved, updatable), steps_of(self.model).format()
        )

    def write_excel(self, path: PathLike) -> None:
        """Write a workbook with a sheet per factor. It needs the extra `excel`.

        Examples
        --------
        >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
        >>> pc.datasets.hachemeister().cred.fit(model).write_excel("severity.xlsx")
        """
        write_fit(self._solved, path)

    def _summary(self) -> summary.Summary:
        return summary.of_fit(self._solved.model, self._solved.solution)


def fit_of(solved: Solved) -> Fit:
    """The public face of a solved model."""
    return face_of(Fit, _solved=solved)


def solved_of(fit: Fit) -> Solved:
    """What a fit holds."""
    return fit._solved


def fit_to(source: Source, model: Model) -> Fit:
    """Read the rows, and solve the model on them."""
    if not isinstance(model, Model):
        given = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        also = " For a Fit, give its .model." if isinstance(model, Fit) else ""
        raise CredError(f"fit takes a model such as pc.BuhlmannStraub(...), not {given}.{also}")
    return fit_of(Solved(model, *steps_of(model).fitted(source)))


def _as_merged(source: Source, sums: Sums) -> Source:
    """No rows, with the keys' dtypes after a merge: two Enums may leave text, without an order."""
    merged = {name: dtype for each in sums.frames().values() for name, dtype in each.schema.items()}
    schema = {name: merged.get(key(name), dtype) for name, dtype in source.schema.items()}
    return LocalSource(pl.DataFrame(schema=schema))
