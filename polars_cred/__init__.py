"""Credibility rating for Polars. Importing it registers `.cred` on DataFrame and LazyFrame.

The names in `__all__` and the module `polars_cred.spark` are the public interface. Every other
module is private. All are loaded on first use, so that the import costs next to nothing.
"""

import importlib as _importlib
import importlib.util as _util
import typing as _typing

import polars as _pl

__version__ = "0.1.0"


def _public() -> _typing.Any:
    """Every first use enters here, so that threads wait for one import and cannot deadlock."""
    return _importlib.import_module(f"{__name__}.public")


if _typing.TYPE_CHECKING:
    from polars_cred.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        is_module = name.isidentifier() and _util.find_spec(f"{__name__}.{name}")
        if is_module and name not in ("datasets", "plot"):
            return _importlib.import_module(f"{__name__}.{name}")
        if name != "__all__" and name not in _public().__all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_public(), name)

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]


@_pl.api.register_dataframe_namespace("cred")
@_pl.api.register_lazyframe_namespace("cred")
class _Namespace:
    """Stands in for `namespace.Cred` until a frame asks for it."""

    def __new__(cls, frame: _pl.DataFrame | _pl.LazyFrame) -> _typing.Any:
        return _public().cred(frame)
