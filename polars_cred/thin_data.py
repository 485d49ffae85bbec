"""What every model says when the data tells too little."""

from __future__ import annotations

from typing import NamedTuple

from polars_cred.errors import CredError, counted, warn


class Lack(NamedTuple):
    """What the data has, in words that follow "The data has", and the fix."""

    problem: str
    fix: str

    def error(self) -> CredError:
        """The error that says what the data lacks, and the fix."""
        return CredError(f"The data has {self.problem}. {self.fix}")


def one_group(term: str, fix: str, where: str = "") -> Lack:
    """The lack of a second group."""
    return Lack(f"only one {term!r} with weight{where}, and the between variance needs two", fix)


def one_level(factor: str) -> Lack:
    """The same, for a factor that the model can do without."""
    return one_group(factor, "Leave that factor out, or supply between=.")


def no_repeats(
    term: str, where: str = "", *, spent: int = 1, supply: str = "a number as within="
) -> Lack:
    """`spent` is how many observations a group's own mean or line uses up."""
    observations = "one observation" if spent == 1 else counted(spent, "observation")
    return Lack(
        f"no {term!r} with more than {observations}{where}, which the within variance is "
        "estimated from",
        f'Supply {supply}, or within="poisson" for claim counts.',
    )


def verdict(unbiased: float) -> str:
    """How a message words a between variance that is not positive."""
    return f"negative ({unbiased:.4g})" if unbiased < 0 else "0"


def warn_of_no_variance(term: str, found: str, *, also: str = "", supply: str = "between=") -> None:
    """`found` is what the estimate came to, and where. `also` is a further sentence."""
    warn(
        f"The estimated variance between levels of {term!r} is {found}: they differ no more than "
        f"chance explains. It is taken as 0, so z is 0. {also}{' ' * bool(also)}If you know "
        f"better, supply {supply}."
    )


def warn_of_no_convergence(what: str, iterations: int, fix: str) -> None:
    """Warn that an iteration stopped at its limit."""
    warn(
        f"The {what} did not converge in {counted(iterations, 'iteration')}, so the rates may be "
        f"wrong. {fix}"
    )
