"""The distributional forest (Schlosser, Hothorn, Stauffer and Zeileis, 2019)."""

import math
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp import threads
from spatialpp.contract import parameter
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import Covariates
from spatialpp.distributions import Distribution
from spatialpp.errors import DataError, OptionError, check_count, check_number, needing, warn
from spatialpp.fields.streams import Seed, integer_seed
from spatialpp.kernels.forests import sum_leaves
from spatialpp.limits import check_memory
from spatialpp.margins.bias import line
from spatialpp.margins.checks import error_size
from spatialpp.margins.regression.learner import Learner, Sample, informative

_TREE_MEANINGS = {
    "root": ("first node of each tree", "tree"),
    "split": ("number of the covariate that a node splits on, or -1 in a leaf", "node"),
    "threshold": ("a value above this goes to the second child", "node"),
    "child": ("the two next nodes, or the number of the leaf", "node", "side"),
}

_CASES_AT_ONCE = 2048
_OVERALL_WEIGHT = 1e-3
"""The weight of all training cases together, without which dry neighbours have no optimum."""

_MEANING_OF_SUMS = "means of 1, the response and its square, each taken as 0 outside the bin"


@dataclass(frozen=True, kw_only=True)
class DistributionalForest(Learner):
    """A location and a scale for each forecast, fitted to the training cases that resemble it.

    Trees split the cases where the scores of the likelihood change. A training case weighs as much
    as it shares leaves with the forecast. Fitting needs scikit-learn, from the extra ``forest``.

    Parameters
    ----------
    family
        "censored-normal" or "censored-logistic" for rain. Or "normal" for temperature, which is
        fitted to the errors of a line in the ensemble mean, if "mean" is among the covariates.
    power
        To which a censored family raises the amounts. By default 0.5.
    covariates
        What the trees may split on, by name. "all" is the ensemble's mean and spread, and every
        other variable.
    trees
        How many, at least 3. Each sees two thirds of the training days.
    leaf_size
        The fewest cases in a leaf. By default half the root of all cases, and at least 20.
    split_share
        The share of the covariates that is tried at each split, but at least three.
    seed
        For the days and the covariates that are drawn. A Generator or None becomes an integer.
    """

    trees: int = 100
    leaf_size: int | None = None
    split_share: float = 1 / 3
    seed: Seed = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("trees", self.trees, 3)
        if self.leaf_size is not None:
            check_count("leaf_size", self.leaf_size)
        check_number("split_share", self.split_share, above=0)
        if self.split_share > 1:
            raise OptionError(f"split_share must be at most 1, not {self.split_share!r}.")
        object.__setattr__(self, "seed", integer_seed(self.seed))

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "distributional-forest"

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Grow the trees, and keep of each leaf's cases what the likelihood needs."""
        sklearn = needing("sklearn.tree", "forest", "Fitting a distributional forest")
        self._check_forecasts(cases)
        response = self._response(cases)
        covariates, values = Covariates.learn(self.covariates, cases, self._latent.power)
        variables = covariates.variables()
        if not self._latent.censored and "mean" in covariates.names:
            mean = values[:, covariates.names.index("mean")]
            slope = line(mean, response)[1]
            response = response - slope * mean
            error_size(response - response.mean(), cases.observation)
            variables["slope"] = parameter(slope, "of the location on the ensemble mean")
        y, origin, unit = self._standardised(response)

        days, day = np.unique(_days(cases), return_inverse=True)
        random = np.random.default_rng(self.seed)
        saw = _days_of_trees(len(days), self.trees, random)
        seen, usable = saw[:, day], informative(values)[1]
        leaf_size = self.leaf_size or max(20, math.isqrt(len(y)) // 2)
        bins = self._bins(y)
        count = int(bins.max()) + 1
        size = self.trees * len(y) * (4 + (24 * count + 40) / leaf_size)
        check_memory(size, "The forest", "Use fewer trees, or a greater leaf_size.")
        tried = max(math.ceil(self.split_share * usable.sum() - 1e-9), 3)
        regressor = partial(
            sklearn.DecisionTreeRegressor,
            min_samples_leaf=leaf_size,
            max_features=min(tried, max(int(usable.sum()), 1)),
        )
        seeds = random.integers(2**32, size=self.trees)
        trees, case_leaves, importance = grow(
            regressor, values, usable, self._scores(y), seen, seeds
        )
        leaves = [
            _sums(y[rows], bins[rows], count, leaf)
            for rows, leaf in zip(seen, case_leaves, strict=True)
        ]
        overall = _sums(y, bins, count, np.zeros(len(y), int))[0]

        order = np.argsort(-importance, kind="stable")[: min(np.count_nonzero(importance), 10)]
        leading = ", ".join(covariates.names[k] for k in order) or "none"
        variables |= {
            "leading_covariates": parameter(leading, "up to ten, the most important first"),
            "importance": parameter(importance, "share of the gain of all splits", "covariate"),
            "leaf_size": parameter(leaf_size, "fewest cases in a leaf"),
            "origin": parameter(origin, "of the standardised response"),
            "unit": parameter(unit, "of the standardised response"),
            "leaf_sums": parameter(
                np.concatenate(leaves), _MEANING_OF_SUMS, "leaf", "moment", "bin"
            ),
            "overall_sums": parameter(overall, _MEANING_OF_SUMS, "moment", "bin"),
            "tree_saw": parameter(saw, "whether the tree was grown on the day", "tree", "tree_day"),
            "tree_day": parameter(days, "days since 1970", "tree_day"),
        }
        return xr.Dataset(variables | trees.variables())

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Maximise each case's weighted likelihood."""
        return self._forecast(parameters, cases, np.full(len(cases), -1))

    def training_distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Forecast each case from the trees that saw nothing of its day."""
        days = pd.Index(parameters.variables["tree_day"].values)
        return self._forecast(parameters, cases, days.get_indexer(_days(cases)))

    def _forecast(self, parameters: xr.Dataset, cases: Cases, day: np.ndarray) -> Distribution:
        """Use the trees that did not see each case's day, which is -1 if it is new."""
        self._check_forecasts(cases)
        saved = {str(name): variable.values for name, variable in parameters.variables.items()}
        covariates, trees = (
            Covariates.kept_in(parameters, power=self._latent.power),
            Trees.from_parameters(parameters),
        )
        values = covariates.of(cases)
        leaves = saved["leaf_sums"].reshape(len(saved["leaf_sums"]), -1)
        unseen = np.column_stack([~saved["tree_saw"], np.ones(len(trees.root), bool)])
        fitted, converged = np.empty((len(cases), 2)), np.empty(len(cases), bool)

        def solve(block: int) -> None:
            rows = slice(block * _CASES_AT_ONCE, (block + 1) * _CASES_AT_ONCE)
            usable = unseen[:, day[rows]]
            sums = trees.sum(leaves, values[rows], usable) / usable.sum(axis=0)[:, None]
            sums = sums.reshape(-1, *saved["overall_sums"].shape)
            sums += _OVERALL_WEIGHT * (saved["overall_sums"] - sums)
            stand_ins, weights = _stand_ins(sums)
            # Only the dry bin is censored, though a stand-in for wet cases may be negative.
            limit = np.where(stand_ins == 0, self._latent.limit, -np.inf)
            lines = Sample(stand_ins, limit, self._latent).fit(weights)
            fitted[rows] = np.column_stack([lines.intercept, lines.scale_intercept])
            converged[rows] = lines.converged

        threads.run(solve, math.ceil(len(cases) / _CASES_AT_ONCE))
        if not converged.all():
            warn(
                f"The likelihood of {np.count_nonzero(~converged):,} of the forest's forecasts did "
                "not converge, so they are only the best that were found. Raise leaf_size."
            )
        location = saved["origin"] + saved["unit"] * fitted[:, 0]
        if "slope" in saved and not np.isnan(saved["slope"]):
            location += saved["slope"] * values[:, covariates.names.index("mean")]
        return self._latent.distribution(location, saved["unit"] * np.exp(fitted[:, 1]))

    def _scores(self, y: np.ndarray) -> np.ndarray:
        """Return the scores (case, 2) of one fit to all cases, uncorrelated and of variance 1."""
        sample = Sample(y[None], self._latent.limit, self._latent)
        lines = sample.fit(np.ones((1, len(y))))
        at = sample.loss(lines.intercept[:, None], lines.scale_intercept[:, None])
        scores = np.concatenate(at.first)
        # The ridge keeps rounding small where the response has only two values.
        root = np.linalg.cholesky(np.cov(scores) + 1e-8 * np.eye(2))
        return np.linalg.solve(root, scores).T

    def _bins(self, y: np.ndarray) -> np.ndarray:
        """Number ranges of the response in which the log-likelihood is quadratic, or nearly so."""
        edges = [self._latent.limit]
        if self._latent.law == "logistic":
            steps, wet = np.arange(1, 12) / 12 + 1e-3 / np.pi, y[y > 0]  # no amount is on an edge
            edges += [*steps * wet.max(), *np.quantile(wet, steps, method="lower") * (1 + 1e-5)]
        return np.unique(np.searchsorted(np.sort(edges), y), return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Trees:
    """The nodes of all trees, one after the other. Their leaves are numbered in that order."""

    root: np.ndarray
    split: np.ndarray
    threshold: np.ndarray
    child: np.ndarray

    def variables(self) -> dict[str, xr.Variable]:
        """Return what a fit must keep."""
        return {
            f"tree_{n}": parameter(getattr(self, n), *about) for n, about in _TREE_MEANINGS.items()
        }

    @classmethod
    def from_parameters(cls, parameters: xr.Dataset) -> "Trees":
        """Rebuild them from their `variables`."""
        arrays = (parameters.variables[f"tree_{field.name}"].values for field in fields(cls))
        return cls(*map(np.ascontiguousarray, arrays))

    def sum(self, leaves: np.ndarray, values: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Add up the rows of `leaves` that each case reaches, if `usable` (tree, case)."""
        values, usable, leaves = map(np.ascontiguousarray, (values, usable, leaves))
        return sum_leaves(values, usable, self.root, self.split, self.threshold, self.child, leaves)


def grow(
    regressor: Any,
    values: np.ndarray,
    usable: np.ndarray,
    targets: np.ndarray,
    seen: np.ndarray,
    seeds: np.ndarray,
) -> tuple[Trees, list[np.ndarray], np.ndarray]:
    """Grow a tree on each row of `seen` (tree, case), with the `usable` columns of `values`.

    ``regressor(random_state=)`` makes a tree of scikit-learn. Also returns, for each tree, the
    leaf of each case that it saw, and each covariate's share of what all splits have gained.
    """
    # Ranks survive scikit-learn's single precision, and sums of these targets are exact. So
    # rounding, which changes with the units, does not decide between equally good splits.
    columns = np.flatnonzero(usable)
    ranks = np.zeros((len(values), max(len(columns), 1)), np.float32)
    edges = []
    for k, column in enumerate(columns):
        edges.append(_edges(values[:, column]))
        ranks[:, k] = np.searchsorted(edges[-1], values[:, column])
    starts, every_edge = np.cumsum([0, *map(len, edges)]), np.concatenate([[], *edges])
    targets = np.round(targets * 1024)

    def grow_tree(number: int) -> tuple[np.ndarray, ...]:
        training_ranks = ranks[seen[number]]
        model = regressor(random_state=int(seeds[number]))
        tree = model.fit(training_ranks, targets[seen[number]], check_input=False).tree_
        inner = tree.children_left >= 0
        feature, leaf = tree.feature[inner], np.cumsum(~inner, dtype=np.int32) - 1
        split, threshold = np.full(len(inner), -1, np.int32), np.full(len(inner), np.nan)
        split[inner] = columns[feature]
        threshold[inner] = every_edge[starts[feature] + tree.threshold[inner].astype(int)]
        child = np.where(inner, [tree.children_left, tree.children_right], leaf).T
        spread = tree.impurity * tree.n_node_samples
        gains = spread[inner] - spread[child[inner]].sum(axis=1)
        gained = np.bincount(split[inner], gains, values.shape[1])
        return split, threshold, child, leaf[tree.apply(training_ranks)], gained

    # A small tree is mostly Python's work, which threads only slow down.
    grown = threads.run(grow_tree, len(seen), 1 if ranks.size < 5000 else None)
    splits, thresholds, children, case_leaves, gained = zip(*grown, strict=True)
    roots = np.cumsum([0, *map(len, splits)], dtype=np.int32)[:-1]
    first_leaves = np.cumsum([0, *(np.count_nonzero(split < 0) for split in splits)])
    for k, split in enumerate(splits):
        children[k][:] += np.where(split < 0, first_leaves[k], roots[k])[:, None]
    child = np.concatenate(children).astype(np.int32, order="C")
    trees = Trees(roots, np.concatenate(splits), np.concatenate(thresholds), child)
    total = np.sum(gained, axis=0)
    return trees, list(case_leaves), total / (total.sum() or 1)


def _edges(values: np.ndarray) -> np.ndarray:
    """Return a threshold between each two neighbouring values that differ by more than rounding.

    It is a little off the middle, where a new value that is rounded like the others may lie.
    """
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    return (ordered[:-1] + 0.4871 * gaps)[gaps > 1e-10 * np.ptp(values)]


def _days(cases: Cases) -> np.ndarray:
    times = cases.data.variables["time"].values
    return times.astype("datetime64[D]").astype(np.int32)[cases.time_index]


def _days_of_trees(days: int, trees: int, random: np.random.Generator) -> np.ndarray:
    """Mark (tree, day) what each tree sees. Of every three trees, one leaves out each day."""
    if days < 2:
        raise DataError(
            "A forest grows each tree on some of the training days, but there is only one. "
            "Train on more days."
        )
    thirds = random.permuted(np.tile(np.arange(days) % 3, (math.ceil(trees / 3), 1)), axis=1)
    return np.repeat(thirds, 3, axis=0)[:trees] != np.arange(trees)[:, None] % 3


def _sums(y: np.ndarray, bins: np.ndarray, count: int, leaf: np.ndarray) -> np.ndarray:
    """Return (leaf, 3, bin) the sums of 1, y and y^2, over the number of cases in the leaf."""
    sizes = np.bincount(leaf)
    sums = [np.bincount(leaf * count + bins, y**k, len(sizes) * count) for k in range(3)]
    return np.reshape(sums, (3, -1, count)).transpose(1, 0, 2) / sizes[:, None, None]


def _stand_ins(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two values for each bin, with weights, that have its share, mean and variance."""
    share = sums[:, 0]
    mean = sums[:, 1] / share
    sd = np.sqrt(np.maximum(sums[:, 2] / share - mean**2, 0))
    return np.hstack([mean - sd, mean + sd]), np.hstack([share, share]) / 2
