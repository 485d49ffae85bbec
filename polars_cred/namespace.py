"""`frame.cred`, and `pc.cred(frame)` for type checkers."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, overload

import polars as pl

from polars_cred.claims.join import join_claims
from polars_cred.errors import CredError
from polars_cred.fit import Fit, fit_to
from polars_cred.glm.model import GLM
from polars_cred.impact import impact
from polars_cred.inputs.source import FrameT, LocalSource, require_frame
from polars_cred.models.bayes import Bayes
from polars_cred.models.buhlmann_straub import BuhlmannStraub
from polars_cred.models.crossed import Crossed
from polars_cred.models.hierarchical import Hierarchical
from polars_cred.models.limited_fluctuation import LimitedFluctuation
from polars_cred.models.multivariate.model import Multivariate
from polars_cred.models.regression.model import Regression
from polars_cred.plot.captions import remembering
from polars_cred.protocol import Model, steps_of
from polars_cred.rating.rater import with_rates
from polars_cred.rating.unseen import Unseen, UnseenKeys
from polars_cred.selection.explore import cramers_v, one_way
from polars_cred.selection.methods import consistency, drop1, stepwise
from polars_cred.selection.residuals import residuals
from polars_cred.tariff import Tariff
from polars_cred.tariff.explain import explain
from polars_cred.tariff.tariff import rater_of
from polars_cred.validation.methods import backtest, cross_validate
from polars_cred.validation.out_of_fold import out_of_fold
from polars_cred.validation.ranking import double_lift, gain, gini, lift

Arguments = ParamSpec("Arguments")
ResultT = TypeVar("ResultT")


class _ModelMethod(Generic[Arguments]):
    """A method that takes a model's arguments and gives its table, lazy for a lazy frame."""

    def __init__(self, model: Callable[Arguments, Model]) -> None:
        self._model = model

    @overload
    def __get__(self, namespace: None, owner: type) -> Callable[Arguments, Any]: ...
    @overload
    def __get__(self, namespace: Cred[FrameT], owner: type) -> Callable[Arguments, FrameT]: ...
    def __get__(self, namespace: Any, owner: type) -> Callable[Arguments, Any]:
        def method(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
            steps, source = steps_of(self._model(*args, **kwargs)), LocalSource(namespace._frame)
            if isinstance(namespace._frame, pl.LazyFrame):
                return steps.plan(source)
            return steps.fitted(source)[0].table

        return _documented(method, self._model, skipped=0)


class _FrameMethod(Generic[Arguments, ResultT]):
    """A function whose first argument is the frame, as a method."""

    def __init__(self, function: Callable[Concatenate[Any, Arguments], ResultT]) -> None:
        self._function = function

    def __get__(self, namespace: Any, owner: type) -> Callable[Arguments, ResultT]:
        def method(*args: Arguments.args, **kwargs: Arguments.kwargs) -> ResultT:
            return self._function(namespace._frame, *args, **kwargs)

        return _documented(method, self._function, skipped=1)


class _FrameToFrameMethod(Generic[Arguments]):
    """The same, for a function that gives a lazy frame for a lazy one."""

    def __init__(self, function: Callable[Concatenate[Any, Arguments], Any]) -> None:
        self._method = _FrameMethod(function)

    @overload
    def __get__(self, namespace: None, owner: type) -> Callable[Arguments, Any]: ...
    @overload
    def __get__(self, namespace: Cred[FrameT], owner: type) -> Callable[Arguments, FrameT]: ...
    def __get__(self, namespace: Any, owner: type) -> Callable[Arguments, Any]:
        return self._method.__get__(namespace, owner)


def _documented(
    method: Callable[Arguments, ResultT], original: Callable[..., object], skipped: int
) -> Callable[Arguments, ResultT]:
    """Give a method the help and the signature of what it stands for."""
    update_wrapper(method, original, ("__name__", "__qualname__", "__doc__", "__module__"), ())
    parameters = list(inspect.signature(original).parameters.values())
    vars(method)["__signature__"] = inspect.Signature(parameters[skipped:])
    return method


class Cred(Generic[FrameT]):
    """The methods under `frame.cred`."""

    def __init__(self, frame: FrameT) -> None:
        require_frame(frame)
        self._frame: FrameT = frame

    buhlmann_straub = _ModelMethod(BuhlmannStraub)
    hierarchical = _ModelMethod(Hierarchical)
    crossed = _ModelMethod(Crossed)
    multivariate = _ModelMethod(Multivariate)
    regression = _ModelMethod(Regression)
    bayes = _ModelMethod(Bayes)
    limited_fluctuation = _ModelMethod(LimitedFluctuation)
    glm = _ModelMethod(GLM)

    join_claims = _FrameToFrameMethod(join_claims)

    one_way = _FrameMethod(remembering(one_way))
    cramers_v = _FrameMethod(cramers_v)
    drop1 = _FrameMethod(drop1)
    stepwise = _FrameMethod(stepwise)
    consistency = _FrameMethod(consistency)
    residuals = _FrameToFrameMethod(remembering(residuals))

    lift = _FrameMethod(remembering(lift))
    double_lift = _FrameMethod(remembering(double_lift))
    gain = _FrameMethod(remembering(gain))
    gini = _FrameMethod(gini)
    cross_validate = _FrameMethod(cross_validate)
    backtest = _FrameMethod(backtest)
    out_of_fold = _FrameToFrameMethod(out_of_fold)
    impact = _FrameMethod(remembering(impact))
    explain = _FrameToFrameMethod(explain)

    def fit(self, model: Model) -> Fit:
        """Read the rows now, and solve the model on them.

        Examples
        --------
        >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
        >>> fit = pc.datasets.hachemeister().lazy().cred.fit(model)
        >>> round(fit.structure["collective"].item(), 2)
        1683.71
        """
        return fit_to(LocalSource(self._frame), model)

    def rate(
        self, fit: Fit | Tariff, *, name: str = "estimate", unseen: Unseen = "complement"
    ) -> FrameT:
        """Add each row's rate. Rows keep their order, and a lazy frame streams.

        Parameters
        ----------
        name
            The new column. A `Multivariate` fit adds `<name>_<component>` for each component, and
            a tariff `<name>_<peril>` for each peril as well as their sum.
        unseen
            For a credibility level that the fit never saw, "complement" and "base" give its
            complement. For an ordinary GLM level without a rate, "base" gives the base level's and
            "complement" is an error. "null" and "error" do as they say for both.

        Examples
        --------
        >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
        >>> fit = pc.datasets.hachemeister().cred.fit(model)
        >>> pl.DataFrame({"state": [1, 99]}).cred.rate(fit)["estimate"].round(2).to_list()
        [2055.17, 1683.71]
        """
        if not isinstance(fit, Fit | Tariff):
            raise CredError(
                f"rate takes a Fit or a Tariff, not {type(fit).__name__}. Make one with "
                "frame.cred.fit(model) or pc.load(path)."
            )
        return with_rates(self._frame, rater_of(fit), name, UnseenKeys(unseen))


def cred(frame: FrameT) -> Cred[FrameT]:
    """The same as `frame.cred`, in a form that type checkers and editors can follow.

    Examples
    --------
    >>> rows = pc.datasets.hachemeister().lazy()
    >>> pc.cred(rows).buhlmann_straub("state", ratio="severity", weight="claims").collect().shape
    (5, 8)
    """
    return Cred(frame)
