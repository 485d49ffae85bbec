"""Open what `save` wrote."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, overload

from polars_cred.errors import CredError
from polars_cred.fit import Fit, fit_of
from polars_cred.storage import archive
from polars_cred.storage.atomic import PathLike
from polars_cred.storage.fits import restored_fit
from polars_cred.tariff.tariff import Tariff, restored_tariff

KindT = TypeVar("KindT", Fit, Tariff)


@overload
def load(path: PathLike) -> Any: ...
@overload
def load(path: PathLike, *, kind: type[KindT]) -> KindT: ...
def load(path: PathLike, *, kind: type | None = None) -> Any:
    """Open a saved fit or tariff. No code in the file is ever run.

    `kind=pc.Fit` or `kind=pc.Tariff` checks which it is, and tells a type checker.

    Examples
    --------
    >>> model = pc.BuhlmannStraub("state", ratio="severity", weight="claims")
    >>> pc.datasets.hachemeister().cred.fit(model).save("severity.cred")
    >>> pc.load("severity.cred").model == model
    True
    """
    if kind not in (None, Fit, Tariff):
        raise CredError(f"kind= takes pc.Fit or pc.Tariff, not {kind!r}.")
    builders: dict[str, Callable[[Any], Fit | Tariff]] = {
        "fit": lambda saved: fit_of(restored_fit(saved)),
        "tariff": restored_tariff,
    }
    saved = archive.read(path, builders)
    if kind is not None and not isinstance(saved, kind):
        raise CredError(f"{str(path)!r} holds a {type(saved).__name__}, not a {kind.__name__}.")
    return saved
