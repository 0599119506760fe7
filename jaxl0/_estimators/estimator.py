"""What the scikit-learn estimators share."""

import contextlib
import copy
import numbers
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data

from jaxl0._checks.domains import checked_offset
from jaxl0._checks.inputs import refuse_operator, require, require_finite, row_weights
from jaxl0._estimators import frames
from jaxl0._estimators.arguments import seed_of, solving_of, specification_of, tuning_of
from jaxl0._estimators.contrasts import categories_of
from jaxl0._estimators.effects import Effects
from jaxl0._estimators.fit import each_output, fit_task, stability_of
from jaxl0._estimators.inferring import FittedTerms, inferred, require_testable
from jaxl0._estimators.results import Report
from jaxl0._estimators.selector import Selector
from jaxl0._estimators.summary import Summary, summarised
from jaxl0._estimators.task import Data, Scoring, Task, Tuning
from jaxl0._families import Family
from jaxl0._inference.result import Inference
from jaxl0._linear_model import LinearModel
from jaxl0._scaling import Penalty
from jaxl0._tables.terms import Term

_X_CHECKS = {"accept_sparse": ("csr", "csc"), "dtype": "numeric", "ensure_all_finite": False}
_OF_A_WHOLE_FIT = (
    *("ridge_", "standardize_", "cv_score_", "optimal_", "gap_", "n_iter_"),
    *("sizes_", "scores_", "spread_"),
)


class Reading(NamedTuple):
    """The arguments of `fit`, as numbers."""

    data: Data
    loss: Family
    scoring: Scoring
    sample_weight: Any  # as it was given


def _warn_about(report: Report, prefix: str) -> None:
    for caution in report.cautions:
        warnings.warn(prefix + caution, ConvergenceWarning, stacklevel=4)
    for note in report.notes:
        warnings.warn(prefix + note, stacklevel=4)


def _attributes(report: Report) -> dict[str, Any]:
    return {
        "s_": report.s,
        "ridge_": report.penalty.ridge,
        "standardize_": report.penalty.standardize,
        "cv_score_": report.validation and report.validation.score,
        "optimal_": report.optimal,
        "gap_": report.gap,
        "n_iter_": report.model.iterations,
        "sizes_": report.curve and report.curve.sizes,
        "scores_": report.curve and report.curve.scores,
        "spread_": report.curve and report.curve.spread,
    }


class BestSubset(Selector, BaseEstimator):
    """Fitted state is plain NumPy, so that a pickle depends on nothing internal."""

    # Without these, inner folds would split a subject, and a score would be of another model.
    __metadata_request__fit: ClassVar = {"groups": True, "offset": True}
    __metadata_request__score: ClassVar = {"offset": True}
    _fitted_with: tuple[str, ...] = ()  # the per-row arguments that `fit` was given
    _held_out: Mapping[str, np.ndarray] = {}  # those of the rows on which a fold's model is scored
    _offset_is_even = False  # whether that of `fit` was the same in every row
    coef_: np.ndarray  # for each of `term_names_`
    _terms: list[tuple] | None = None  # None unless X was a frame that needed encoding
    _means: np.ndarray | None = None  # otherwise, what fills a NaN

    def _as_in_fit(self, name: str, given: Any, rows: int) -> Any:
        """A per-row argument of a later call. If `fit` had it, its absence draws a warning."""
        if given is not None or name not in self._fitted_with:
            return given
        if len(own := self._held_out.get(name, ())) == rows:  # a scorer has no way to pass it
            return own
        # Outside routing, leaving out a constant is taken to be meant: it only shifts the level.
        if (
            name == "offset"
            and self._offset_is_even
            and not get_config()["enable_metadata_routing"]
        ):
            return None
        remedy = "pass offset=, or 0 for none" if name == "offset" else f"pass {name}="
        warnings.warn(
            f"the model was fitted with {name}=, but predicts or is scored without it; {remedy}. "
            "In cross-validation, call sklearn.set_config(enable_metadata_routing=True) and use "
            "the estimator's own score, since a named scorer cannot pass it on",
            stacklevel=4,
        )
        return None

    def _remember(self, arguments: dict[str, Any]) -> None:
        """Store the arguments of `__init__`, given as its `locals()`."""
        for name in self._get_param_names():
            setattr(self, name, arguments[name])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the later arguments and attributes."""
        if "coef_" in state and "ridge_" not in state:
            state = {**state, "ridge_": float(state["ridge"]), "optimal_": False, "gap_": np.nan}
        if "coef_" in state:
            state = {"standardize_": True, "cv_score_": None, **state}
        super().__setstate__(type(self)().get_params(deep=False) | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "impute"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def get_metadata_routing(self) -> MetadataRouter:
        """`groups` is asked for whenever the splitter asks for it."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        if hasattr(self.cv, "get_metadata_routing"):
            mapping = MethodMapping().add(caller="fit", callee="split")
            mapping.add(caller="fit_transform", callee="split")  # for scikit-learn 1.6
            router.add(splitter=self.cv, method_mapping=mapping)
        return router

    @contextlib.contextmanager
    def _unchanged_on_failure(self) -> Iterator[None]:
        """A fit that raises, or is interrupted, leaves the estimator as it found it."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _validated(
        self, X: Any, y: Any, sample_weight: Any, **checks: Any
    ) -> tuple[Any, np.ndarray]:
        """X as terms, with nothing missing."""
        refuse_operator(X)
        if self.missing not in ("error", "impute"):
            raise ValueError(f"missing must be 'error' or 'impute'; got {self.missing!r}")
        if np.asarray(y).dtype.kind == "f":
            require_finite("y", np.asarray(y))
        elif np.asarray(y).dtype.kind in "mM":
            require("y", np.asarray(y), ~np.isnat(np.asarray(y)), "drop rows with a missing target")
        checks |= {"ensure_min_samples": 1 if isinstance(self.s, numbers.Real) else 2, **_X_CHECKS}
        self._terms = self._means = None
        if frames.needs_encoding(X):
            weights = row_weights(sample_weight, len(X), "sample_weight")
            X, terms, names = frames.learn(X, self.missing == "impute", weights)
            self._terms = [tuple(term) for term in terms]
            self.term_names_ = np.array([term.name for term in terms], object)
            self.feature_names_in_ = np.array(names, object)
            self.n_features_in_ = len(names)
            return check_X_y(X, y, **checks)
        X, y = validate_data(self, X, y, **checks)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        self.term_names_ = np.array(names, object)
        if self.missing == "impute":
            self._means = frames.column_means(
                X, row_weights(sample_weight, len(y), "sample_weight")
            )
        return frames.filled(X, self._means), y

    def _owners(self) -> np.ndarray:
        """The column of each term."""
        if self._terms is None:
            return np.arange(self.n_features_in_)
        position = {name: j for j, name in enumerate(self.feature_names_in_)}
        return np.array([position[term[0]] for term in self._terms])

    def _read(self, X: Any, y: Any, sample_weight: Any, **per_row: Any) -> Reading:
        """Learns how X is encoded. `per_row` holds the other arguments of `fit`."""
        raise NotImplementedError

    def _task(self, reading: Reading) -> Task:
        data, loss, scoring, _ = reading
        if self.reference is not None:  # only `infer` uses it, but a slip should show at once
            categories_of(self._all_terms(), self.reference)
        return Task(
            data, specification_of(self, loss), tuning_of(self, data, scoring), solving_of(self)
        )

    def _fit(self, reading: Reading) -> None:
        report = fit_task(self._task(reading))
        _warn_about(report, "")
        self.__dict__.update(_attributes(report))
        self._note_arguments(reading)
        self._take([report.model], reading.data, reading.scoring)
        self._summary = summarised(report, self.term_names_.item)

    def _fit_each(self, reading: Reading) -> None:
        """Fits a model for each output. Most attributes then have an entry for each."""
        reports = list(map(fit_task, each_output(self._task(reading))))
        each = [_attributes(report) for report in reports]
        for name, first in each[0].items():
            values = [attributes[name] for attributes in each]
            if first is None:
                setattr(self, name, None)
            else:  # curves differ in length
                setattr(self, name, values if np.ndim(first) else np.array(values))
        self._note_arguments(reading)
        self._take([report.model for report in reports], reading.data, reading.scoring)
        self._summary = []
        for j, report in enumerate(reports):
            _warn_about(report, f"output {j}: ")
            for row in summarised(report, self.term_names_.item):
                self._summary.append({"term": row["term"], "output": j, **row})

    def _note_arguments(self, reading: Reading) -> None:
        data = reading.data
        per_row = {
            "sample_weight": reading.sample_weight,
            "groups": data.groups,
            "offset": data.offset,
            "strata": data.strata,
            "entry": data.entry,
        }
        self._fitted_with = tuple(name for name, given in per_row.items() if given is not None)
        self._offset_is_even = data.offset is not None and np.unique(data.offset).size == 1

    def _take(self, models: list[LinearModel], data: Data, scoring: Scoring) -> None:
        """Sets what predictions need. Several models are those of as many outputs."""
        terms = np.concatenate([model.support for model in models])
        self.support_ = np.isin(np.arange(self.n_features_in_), self._owners()[terms])
        self.coef_ = np.hstack([model.dense(self.term_names_.size) for model in models]).T

    def _as_of_fold(
        self, task: Task, model: LinearModel, train: np.ndarray, held_out: np.ndarray
    ) -> "BestSubset":
        """A copy that is fitted on one fold, as a scorer gets it. `held_out` lists its rows."""
        data, scoring = task.data, task.tuning.scoring
        assert scoring
        fitted = copy.copy(self)
        for name in (*_OF_A_WHOLE_FIT, "_summary"):  # an earlier fit may have left them
            fitted.__dict__.pop(name, None)
        model = model.within(self.term_names_.size).in_units_of(scoring.unit)
        fitted._take([model], data._replace(weights=data.weights * train), scoring)
        fitted.s_ = np.unique(task.labels[model.support]).size
        per_row: dict[str, Any] = {
            "offset": scoring.offset,
            "strata": scoring.strata,
            "entry": data.entry,
        }
        fitted._held_out = {
            name: np.asarray(given)[held_out] if np.ndim(given) else np.full(held_out.size, given)
            for name, given in per_row.items()
            if given is not None
        }
        fitted._fitted_with = tuple(fitted._held_out)
        return fitted

    def infer(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        how: str = "auto",
        s: int | None = None,
        splits: int = 50,
        level: float = 0.95,
        seed: int | None = None,
        **per_row: Any,
    ) -> Inference:
        """A p-value and an interval for each of `term_names_`, as from `jaxl0.infer`.

        Each level of a category is compared with its `reference`, and the category gets a joint
        test.

        Args:
            X, y, sample_weight: as they were given to `fit`.
            how, splits, level: as in `jaxl0.infer`.
            s: for splits, what each half of the rows chooses. By default it is twice the fitted
                size, or as near to that as half of the rows can carry.
            seed: by default from `random_state`.
            **per_row: the other arguments that `fit` had, such as `groups` and `offset`.

        Returns:
            An `Inference`. `summary` makes a table of it.
        """
        task = self._task_again("infer", X, y, sample_weight, per_row)
        require_testable(task.spec.loss, len(np.atleast_2d(self.coef_)), task.spec.constraint)
        categories = categories_of(self._all_terms(), self.reference)
        fitted = FittedTerms(self.term_names_, self.coef_.ravel(), categories, self._penalty())
        seed = task.tuning.seed if seed is None else seed
        return inferred(task, fitted, s, how=how, splits=splits, level=level, seed=seed)

    def stability(
        self, X: Any, y: Any, sample_weight: Any = None, *, resamples: int = 100, **per_row: Any
    ) -> np.ndarray:
        """For each of `term_names_`, the share of half-samples that choose it.

        The halves use the fitted size, ridge and encoding, and are shuffled by `random_state`.

        Args:
            X, y, sample_weight: as they were given to `fit`.
            resamples: the number of halves.
            **per_row: the other arguments that `fit` had. Rows with the same `groups` label stay
                in one half.

        Returns:
            Shares from 0 to 1. With `shared_support=False`, there is a row for each output.
        """
        task = self._task_again("stability", X, y, sample_weight, per_row)
        if np.ndim(self.s_) == 0:
            return stability_of(task, self._penalty(), self.s_, resamples)
        return np.array(
            [
                stability_of(own, self._penalty(j), int(self.s_[j]), resamples)
                for j, own in enumerate(each_output(task))
            ]
        )

    def _task_again(
        self, method: str, X: Any, y: Any, sample_weight: Any, per_row: dict[str, Any]
    ) -> Task:
        """The task of `fit`, for a method that refits its rows."""
        check_is_fitted(self, "coef_")
        given = per_row | {"sample_weight": sample_weight}
        if lacking := [name for name in self._fitted_with if given.get(name) is None]:
            raise ValueError(f"the model was fitted with {lacking[0]}=, so {method} needs it too")
        reader = copy.copy(self)  # since reading learns the encoding anew
        data, loss, *_ = reader._read(X, y, sample_weight, **per_row)
        if not np.array_equal(reader.term_names_, self.term_names_):
            raise ValueError(f"X has other terms than the X of fit; give {method} the same table")
        tuning = Tuning(standardize=self.standardize, seed=seed_of(self))
        return Task(data, specification_of(reader, loss), tuning, solving_of(self))

    def _penalty(self, output: int = 0) -> Penalty:
        return Penalty(np.ravel(self.ridge_).item(output), np.ravel(self.standardize_).item(output))

    def _all_terms(self) -> list[Term]:
        if self._terms is None:
            return [Term(name) for name in self.term_names_]
        return [Term(*term) for term in self._terms]

    def _linear_part(self, X: Any, offset: Any) -> np.ndarray:
        """`Xw + offset`, with a column for each output."""
        check_is_fitted(self, "coef_")
        used = self.support_[self._owners()]
        if self._terms is None:
            X = frames.filled(validate_data(self, X, reset=False, **_X_CHECKS), self._means)[
                :, used
            ]
        else:
            terms = [Term(*term) for term, wanted in zip(self._terms, used, strict=True) if wanted]
            X = frames.encode(X, terms, self.missing == "impute")
        z = X @ np.atleast_2d(self.coef_)[:, used].T
        offset = self._as_in_fit("offset", offset, len(z))
        return z if offset is None else z + checked_offset(offset, z.shape, is_classifier(self))

    def summary(self, inference: Inference | None = None) -> Summary:
        """A dict for each chosen term, in a list that prints as a table.

        `rise` is the rise in the objective if the term, or its group, were dropped and the rest
        refitted. `stand_in` is the term left out that would best replace it, and
        `rise_with_stand_in` is the rise then. Unless `exact`, both rises are estimates. `share` and
        `share_with_stand_in` are those rises over what all the terms gain together, and the table
        shows them.

        Given the result of `infer`, it lists instead each term and level with its coefficient,
        interval, p-value and any ratio. Either list has `to_frame()`.
        """
        check_is_fitted(self, "coef_")
        if inference is not None:
            if not isinstance(inference, Inference):
                raise TypeError(f"summary takes the result of infer; got {inference!r}")
            return Effects.of(inference, self._all_terms(), self.coef_.ravel() != 0)
        if not hasattr(self, "_summary"):
            raise ValueError(
                "this estimator was fitted by a release without summaries; fit it again"
            )
        return Summary(dict(row) for row in self._summary)
