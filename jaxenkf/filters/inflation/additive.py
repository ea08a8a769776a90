"""Noise added to the members after each analysis."""

from jaxtyping import Array, Float

from ...base.parts import function_field
from ...base.types import Numbers, PyTree, UserFunction
from ...models.calling.signatures import call
from ...models.dynamics.checks import check_unless_a_field
from ...numerics.covariance import apply, check_cov, sized, square_root
from ...numerics.ensembles import Members, center
from ...records.containers import array_field, with_labels
from ...records.layout import Layout
from ..stages import Weighed
from .interface import Inflation

_NAME = "Additive.cov"


class Additive(Inflation):
    """Add noise to the members after each analysis, leaving their mean as it is.

    Unlike a factor, it gives spread to directions in which the ensemble has none.

    Attributes:
        cov: The noise's covariance in each row: a scalar, variances in the state's form, a vector
            or a matrix in the flat order, or a function of `t` that gives one of these.
    """

    cov: Numbers | UserFunction = array_field("covariance")

    def __check_init__(self) -> None:
        check_unless_a_field(_NAME, self.cov)

    def check_fits(self, layout: Layout) -> None:
        if not callable(self.cov):
            check_cov(_NAME, layout.flatten_cov(with_labels(self, "cov"), _NAME), definite=False)

    def flattened(self, layout: Layout) -> Inflation:
        if callable(self.cov):
            return _FlatAdditive(layout, None, self.cov)
        return _FlatAdditive(layout, _root(with_labels(self, "cov"), layout), None)


def _root(cov: Numbers, layout: Layout) -> Float[Array, "..."]:
    return square_root(sized(_NAME, layout.flatten_cov(cov, _NAME), layout.size))


class _FlatAdditive(Inflation):
    """A constant covariance is factored once."""

    layout: Layout
    root: Float[Array, "..."] | None
    function: UserFunction | None = function_field()

    def after(self, weighed: Weighed, analysed: Members, memory: PyTree) -> Members:
        root, (interval, *_, noise) = self.root, weighed.row
        if root is None:
            assert self.function is not None
            cov = call(_NAME, self.function, interval.end, inputs=interval.inputs)
            root = _root(cov, self.layout)
        return analysed + apply(root, center(noise.normal("inflation", analysed.shape))[1])
