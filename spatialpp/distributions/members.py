"""Distributions that are built around the members: an ensemble as it is, and normal mixtures."""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from scipy import special

from spatialpp.data.members import inclusive
from spatialpp.distributions.checked import Checked
from spatialpp.distributions.location_scale import normal_log_loss
from spatialpp.fields.streams import Stream
from spatialpp.kernels import ensembles, mixtures


class Members(Checked):
    """A mixture with one component for each member, by default an equally likely point."""

    members: np.ndarray
    """The components' centres (case, member), with NaN for a missing member."""

    @cached_property
    def member_weights(self) -> np.ndarray:
        """The weights when all members are present, (member,) or (case, member)."""
        return np.full(self.members.shape[1], 1 / self.members.shape[1])

    @cached_property
    def scales(self) -> np.ndarray:
        """The components' standard deviations, (member,) or (case, member)."""
        return np.zeros(self.members.shape[1])

    def _check_centres(self, name: str, column: str) -> np.ndarray:
        centres = self._check_table(name, column)
        suspects = np.flatnonzero(np.isnan(centres[:, 0]))  # which spares a pass over all members
        if len(suspects) and (empty := np.isnan(centres[suspects]).all(axis=1)).any():
            raise self._error(
                f"{name}[{suspects[empty][0]}]",
                f"is all NaN. A {column} may be missing, but each case needs at least one.",
            )
        return centres

    @cached_property
    def centres(self) -> np.ndarray:
        """`members`, with 0 for a missing one."""
        return np.ascontiguousarray(np.nan_to_num(self.members))

    @cached_property
    def case_weights(self) -> np.ndarray:
        """The weights (case, member) of the members that each case has."""
        return weights_of_present(self.members, self.member_weights)

    @cached_property
    def _cumulative(self) -> np.ndarray:
        sums = np.cumsum(self.case_weights, axis=1)
        return sums / sums[:, -1:]

    def mean(self) -> np.ndarray:
        """Return the weighted means of the members."""
        return np.sum(self.case_weights * self.centres, axis=1)

    def _variance_between(self) -> np.ndarray:
        return np.sum(self.case_weights * (self.centres - self.mean()[:, None]) ** 2, axis=1)

    def pick(self, uniform: np.ndarray) -> np.ndarray:
        """Turn uniform numbers (row, case) into members that are drawn by their weights."""
        picked = np.empty(uniform.shape, dtype=np.intp)
        mixtures.pick_members(np.ascontiguousarray(uniform), self._cumulative, picked)
        return picked

    def dress(self, block: np.ndarray, picked: np.ndarray) -> None:
        """Turn standard normals into draws around the `picked` members (row, case or 1)."""
        if self.scales.ndim == 1:
            mixtures.dress(block, picked, self.centres, self.scales)
        else:
            chosen = np.arange(len(self.centres)), picked
            block[:] = self.centres[chosen] + self.scales[chosen] * block


@dataclass(frozen=True, eq=False)
class Ensemble(Members):
    """Ensembles as they are: each case takes the value of one of its equally likely members.

    The CDF and the CRPS are those of that empirical distribution, and there is no density. The
    spread has the divisor M - 1 for M members, and quantiles interpolate between the members, of
    which the k-th lowest stands at the level k / (M + 1).

    Parameters
    ----------
    members
        (case, member), in the units of the data, with NaN for a missing member. Their order says
        nothing about dependence between cases.

    Examples
    --------
    >>> import numpy as np
    >>> from spatialpp.distributions import Ensemble
    >>> two = Ensemble([[1.0, 2.0, 6.0], [1.0, 3.0, np.nan]])
    >>> two.mean()
    array([3., 2.])
    >>> two.cdf(2.0).round(3)
    array([0.667, 0.5  ])
    """

    by_case = ("members",)
    members: np.ndarray

    def __post_init__(self) -> None:
        self._check_centres("members", "member")

    @cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(np.ascontiguousarray(self.members), axis=1)  # NaN goes last

    @cached_property
    def _size(self) -> np.ndarray:
        return np.sum(~np.isnan(self.members), axis=1)

    def _count(self, compare: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Count members against values (row, case), looping over the shorter axis."""

        def count(rows: np.ndarray) -> np.ndarray:
            if len(rows) < self.members.shape[1]:
                return np.array([compare(self.members, row[:, None]).sum(axis=1) for row in rows])
            return np.asarray(sum(compare(member, rows) for member in self.members.T))

        return self._in_rows(count, values)

    def _order_statistic(self, rank: np.ndarray) -> np.ndarray:
        return self._sorted[
            np.arange(len(self._size)), np.minimum(np.maximum(rank, 0), self._size - 1)
        ]

    def mean(self) -> np.ndarray:
        """Return the ensemble means."""
        return np.nansum(self.members, axis=1) / self._size

    def std(self) -> np.ndarray:
        """Return the ensemble standard deviations, with the divisor M - 1."""
        return np.sqrt(self._variance_between() * self._size / np.maximum(self._size - 1, 1))

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the shares of members at or below the threshold."""
        return self._count(np.less_equal, inclusive(threshold)) / self._size

    def cdf_below(self, value: np.ndarray) -> np.ndarray:
        """Count the members strictly below, since `cdf` would round a value near a decimal."""
        return self._count(np.less, value) / self._size

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Interpolate between members, of which the k-th lowest stands at the level k / (M + 1)."""
        position = level * (self._size + 1) - 1
        rank = np.floor(position).astype(int)
        below, above = self._order_statistic(rank), self._order_statistic(rank + 1)
        return below + (position - rank) * (above - below)

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the plain CRPS of the members that are present."""
        return self._in_rows(self._crps, observation)

    def _crps(self, observation: np.ndarray) -> np.ndarray:
        scores, weights = np.empty(observation.shape), np.ones(self._sorted.shape)
        for row, out in zip(observation, scores, strict=True):
            ensembles.fill_crps(self._sorted - row[:, None], weights, False, out)
        return scores

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return NaN for each case, since there is no density."""
        return self._in_rows(super().log_score, observation)

    def pit(self, observation: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Spread each of the M + 1 ranks over its share of (0, 1), with ties broken at random."""
        below, ties = self._count(np.less, observation), self._count(np.equal, observation)
        return (below + uniform * (ties + 1)) / (self._size + 1)

    def to_normal(self, observation: np.ndarray) -> np.ndarray:
        """Return the normal scores of the observations' ranks."""
        return special.ndtri((self.cdf(observation) * self._size + 0.5) / (self._size + 1))

    def from_normal(self, block: np.ndarray) -> None:
        """Replace each normal by the member of the same rank, in place."""
        block[:] = self._order_statistic((special.ndtr(block) * self._size).astype(int))


@dataclass(frozen=True, eq=False)
class NormalMixture(Members):
    """Mixtures of normal distributions, as in Bayesian model averaging.

    Parameters
    ----------
    location
        The components' means (case, component), in the units of the data. NaN marks a missing
        component, whose weight goes to the case's others in proportion.
    sd
        Their standard deviations, above 0: one number, (component,), (case, 1) or
        (case, component).
    weights
        (component,) or (case, component), at least 0 and summing to 1. By default they are equal.

    Examples
    --------
    >>> from spatialpp.distributions import NormalMixture
    >>> two = NormalMixture([[0.0, 4.0], [1.0, 1.0]], sd=1.0, weights=[0.75, 0.25])
    >>> two.mean()
    array([1., 1.])
    >>> two.std()
    array([2., 1.])
    """

    location: np.ndarray
    sd: np.ndarray
    weights: np.ndarray | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        location = self._check_centres("location", "component")
        self._check_by_column("sd", location.shape, "component")
        self._check_positive("sd")
        self._check_weights("weights", location.shape, "component")

    @property
    def by_case(self) -> tuple[str, ...]:  # type: ignore[override]
        """The fields that have a row for each case."""
        return tuple(f.name for f in fields(self) if np.ndim(getattr(self, f.name)) == 2)

    @cached_property
    def members(self) -> np.ndarray:  # type: ignore[override]
        """`location`, as `Members` calls it."""
        return self.location

    @cached_property
    def member_weights(self) -> np.ndarray:
        """`weights`, as `Members` calls them."""
        return np.asarray(self.weights)

    @cached_property
    def scales(self) -> np.ndarray:
        """`sd`, as `Members` calls it."""
        return self.sd

    def std(self) -> np.ndarray:
        """Return the root of the variance between the members plus that within them."""
        weights, variances = self.case_weights, self.scales**2
        within = weights @ variances if variances.ndim == 1 else np.vecdot(weights, variances)
        return np.sqrt(self._variance_between() + within)

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        parts = zip(self.case_weights.T, self.centres.T, self.scales.T, strict=True)
        total = sum(w * special.ndtr((threshold - centre) / sd) for w, centre, sd in parts)
        return np.minimum(total, 1.0)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles, by Newton's method."""
        return self._in_rows(self._quantile_from_normal, level)

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the CRPS in closed form."""
        return self._in_rows(self._crps, observation)

    def _crps(self, observation: np.ndarray) -> np.ndarray:
        observation = np.ascontiguousarray(observation)
        scores = np.empty_like(observation)
        scales = np.broadcast_to(self.scales, self.centres.shape).copy()
        mixtures.fill_crps(observation, self.centres, self.case_weights, scales, scores)
        return scores

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities."""
        return mixture_log_score(
            np.asarray(observation), self.centres, self.case_weights, self.scales
        )

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place."""
        scales = np.ascontiguousarray(np.atleast_2d(self.scales))
        mixtures.normal_to_mixture(block, self.centres, self.case_weights, scales)

    def draw(self, block: np.ndarray, stream: Stream) -> None:
        """Draw a member and then its normal, which needs no quantile."""
        stream.fill_normal(block)
        self.dress(block, self.pick(stream.generator.random(block.shape)))


def weights_of_present(members: np.ndarray, member_weights: np.ndarray) -> np.ndarray:
    """Renormalise weights over the members (case, member) that are not NaN.

    A case whose members all have the weight 0 weighs them alike.
    """
    present = ~np.isnan(members)
    weights = present * member_weights
    weights = np.where(weights.any(axis=1, keepdims=True), weights, present)
    return np.ascontiguousarray(weights / weights.sum(axis=1, keepdims=True))


def mixture_log_score(
    observation: np.ndarray, centres: np.ndarray, weights: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Return the negative log density of normal mixtures, whose components are the last axis."""
    losses = normal_log_loss((observation[..., None] - centres) / scales)[0] + np.log(scales)
    return -special.logsumexp(np.where(weights > 0, -losses, -np.inf), b=weights, axis=-1)
