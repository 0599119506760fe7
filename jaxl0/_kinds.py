"""One record for each kind of loss. No code elsewhere compares a loss's name.

The builders, the estimators, the command and the model file all read `KINDS`. Importing it loads
neither JAX nor NumPy, so that `jaxl0 --help` and narrow least squares start quickly.
"""

import dataclasses
import enum
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple


class Target(enum.Enum):
    """What y holds."""

    NUMBERS = enum.auto()
    CLASSES = enum.auto()  # numbered from 0
    SURVIVAL = enum.auto()  # two columns: time and event


class Link(enum.Enum):
    """From the mean of y to the linear predictor."""

    IDENTITY = enum.auto()
    LOG = enum.auto()
    LOGIT = enum.auto()


class Domain(NamedTuple):
    """The values that y may take."""

    holds: Callable[[Any], Any]
    description: str


_ZERO_OR_MORE = Domain(lambda y: y >= 0, "counts or amounts of zero or more")
_ABOVE_ZERO = Domain(lambda y: y > 0, "values above zero")
_SHARES = Domain(lambda y: (y >= 0) & (y <= 1), "shares from 0 to 1, with the trials as weights")


def _builders() -> ModuleType:
    from jaxl0._problem import build

    return build


def _families() -> ModuleType:
    from jaxl0._problem import families

    return families


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kind:
    """A kind of loss, with the values of its parameters.

    Attributes:
        name: as the regressor, the command and the model file give it.
        builder: returns the function that makes its `Problem`. A family needs none.
        family: returns its class in `_problem/families.py`, if `glm` takes it.
        parameters: their names and values; in the table, their defaults.
        special_cases: values of its parameter at which it is another kind.
        row_curvature: of one row's loss with no features, from the mean of y and the parameters.
            It sets the scale of the automatic ridges.
        outcomes: from y, conditions that some of a column's nonzero rows must each meet, or else
            that column's coefficient has no finite estimate. Classes have one for each class.
        least_ridge: keeps coefficients finite where no ridge is asked for.
        quadratic: least squares, which takes several outputs and is proved without JAX.
        ordered: its classes are grades, so it has one output, and thresholds for its intercept.
        on_residuals: it depends only on y less the prediction, so an offset can be taken from y.
        has_threshold: it turns linear at a residual of 1, so y is put in units of the threshold.
        has_likelihood: it is a negative log-likelihood, so information criteria apply.
        reports_deviance: the command prints Poisson's deviance among its scores.
        in_the_paper: the paper's methods know its Lipschitz constant, so `transition` takes it.
        is_ours: its code is this package's, so its compiled programs may be kept on disk.
        file_version: of the first model file that could hold it.
    """

    name: str
    target: Target = Target.NUMBERS
    link: Link = Link.IDENTITY
    domain: Domain | None = None
    builder: Callable[[], Callable[..., Any]] | None = None
    family: Callable[[], Callable[..., Any]] | None = None
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    special_cases: Mapping[float, str] = dataclasses.field(default_factory=dict)
    row_curvature: Callable[..., float] = lambda mean, **parameters: 1.0
    outcomes: Callable[[Any], list[Any]] | None = None
    least_ridge: float = 0.0
    quadratic: bool = False
    ordered: bool = False
    on_residuals: bool = False
    has_threshold: bool = False
    has_likelihood: bool = True
    reports_deviance: bool = False
    in_the_paper: bool = False
    is_ours: bool = True
    file_version: int = 2

    @property
    def classifies(self) -> bool:
        return self.target is Target.CLASSES

    @property
    def survives(self) -> bool:
        return self.target is Target.SURVIVAL

    @property
    def couples_rows(self) -> bool:
        """Whether it is no sum over rows, and has no intercept to fit."""
        return self.survives or self.ordered

    def build(self, X: Any, y: Any, **settings: Any) -> Any:
        """The `Problem`. y has a column for each output, or two for survival."""
        if self.builder is None:
            return _builders().glm(X, y, self.name, **self.parameters, **settings)
        targets = y.T if self.survives else [y]
        return self.builder()(X, *targets, **self.parameters, **settings)


def _each_class(y: Any) -> list[Any]:
    return [y == label for label in range(int(y.max()) + 1)]


def _some_positive(y: Any) -> list[Any]:
    return [y > 0]


_TINY_RIDGE = 1e-10

SQUARED = Kind(
    name="squared",
    builder=lambda: _builders().least_squares,
    quadratic=True,
    on_residuals=True,
    in_the_paper=True,
    file_version=1,
)
HUBER = Kind(
    name="huber",
    builder=lambda: _builders().huber,
    on_residuals=True,
    has_threshold=True,
    has_likelihood=False,
    file_version=1,
)
POISSON = Kind(
    name="poisson",
    link=Link.LOG,
    domain=_ZERO_OR_MORE,
    family=lambda: _families().Poisson,
    row_curvature=lambda mean: mean,
    outcomes=_some_positive,
    reports_deviance=True,
    file_version=1,
)
GAMMA = Kind(name="gamma", link=Link.LOG, domain=_ABOVE_ZERO, family=lambda: _families().Gamma)
TWEEDIE = Kind(
    name="tweedie",
    link=Link.LOG,
    domain=_ZERO_OR_MORE,
    family=lambda: _families().Tweedie,
    parameters={"power": 1.5},
    special_cases={1: "poisson", 2: "gamma"},
    row_curvature=lambda mean, power: mean ** (2 - power),
    outcomes=_some_positive,
)
NEGATIVE_BINOMIAL = Kind(
    name="negative_binomial",
    link=Link.LOG,
    domain=_ZERO_OR_MORE,
    family=lambda: _families().NegativeBinomial,
    parameters={"alpha": 1.0},
    row_curvature=lambda mean, alpha: mean / (1 + alpha * mean),
    outcomes=_some_positive,
)
BINOMIAL = Kind(
    name="binomial",
    link=Link.LOGIT,
    domain=_SHARES,
    family=lambda: _families().Binomial,
    row_curvature=lambda mean: mean * (1 - mean),
    outcomes=lambda y: [y > 0, y < 1],
    least_ridge=_TINY_RIDGE,
)
LOGISTIC = Kind(
    name="logistic",
    target=Target.CLASSES,
    builder=lambda: _builders().logistic,
    row_curvature=lambda mean: 0.25,
    outcomes=_each_class,
    least_ridge=_TINY_RIDGE,
    in_the_paper=True,
    file_version=1,
)
MULTINOMIAL = dataclasses.replace(
    LOGISTIC, name="multinomial", builder=lambda: _builders().multinomial, file_version=2
)
ORDINAL = Kind(
    name="ordinal",
    target=Target.CLASSES,
    builder=lambda: _builders().ordinal,
    row_curvature=lambda mean: 0.25,
    outcomes=lambda y: [y > 0, y < y.max()],
    least_ridge=_TINY_RIDGE,
    ordered=True,
    file_version=3,
)
COX = Kind(
    name="cox",
    target=Target.SURVIVAL,
    builder=lambda: _builders().cox,
    parameters={"ties": "efron"},
    row_curvature=lambda mean, ties: mean,
    outcomes=_some_positive,
    least_ridge=_TINY_RIDGE,
)

KINDS = {
    kind.name: kind
    for kind in (
        SQUARED,
        HUBER,
        POISSON,
        GAMMA,
        TWEEDIE,
        NEGATIVE_BINOMIAL,
        BINOMIAL,
        LOGISTIC,
        MULTINOMIAL,
        ORDINAL,
        COX,
    )
}


def names(wanted: Callable[[Kind], object]) -> list[str]:
    return [name for name, kind in KINDS.items() if wanted(kind)]


def for_classes(count: int) -> Kind:
    return LOGISTIC if count == 2 else MULTINOMIAL


def of_function(function: Callable[..., Any]) -> Kind:
    """For a user's own `function(predictions, targets)`, as `erm` takes it."""

    def build(X: Any, y: Any, **settings: Any) -> Any:
        return _builders().erm(function, X, y, **settings)

    name = getattr(function, "__name__", "given")
    return Kind(name=name, builder=lambda: build, has_likelihood=False, is_ours=False)
