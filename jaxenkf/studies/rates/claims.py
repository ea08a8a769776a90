"""What the paper says of each slope, where `f` and `g` are bounded and Lipschitz."""

from ...filters.enkf import Filter
from .measures import FractionalError, Measure, SquaredError, WeightedError

LINEAR = "1 (Theorem 4.4)"
LOGARITHM = (
    'The slope of "mean_of_sup, all" is below the claim because that error goes as h log(1/h). See '
    '"A logarithm in Theorem 4.4" in docs/paper.md.'
)

_NONE = "no claim"
_FRACTIONAL = ("nearly the power, if small (Corollary 4.2)", _NONE)
_CLAIMS: dict[tuple[str, type], tuple[str, str]] = {
    ("classical", SquaredError): ("nearly 1, if weighted (Theorem 4.1)", _NONE),
    ("classical", WeightedError): ("nearly 1 (Theorem 4.1)", _NONE),
    ("classical", FractionalError): _FRACTIONAL,
    ("unperturbed", FractionalError): _FRACTIONAL,
    ("modified", SquaredError): ("at least 1 (Theorem 4.4)", LINEAR),
    ("mixed", SquaredError): ("an open question", "an open question"),
}


def claims(filter: Filter, measure: Measure) -> tuple[str, str, str]:
    """For `sup_of_mean`, `mean_of_sup` and `final`, which the first bounds."""
    of_mean, of_sup = _CLAIMS.get((filter.name, type(measure)), (_NONE, _NONE))
    return of_mean, of_sup, of_mean
