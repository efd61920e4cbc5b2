"""The weights and the spread of BMA's normal and gamma mixtures, by EM and Newton's method."""

from abc import ABC, abstractmethod

import numpy as np

from spatialpp import newton
from spatialpp.distributions.gamma_mixture import gamma_constant, log_gamma_cdf

_EM_STEPS = 3
_ROUNDS = 30
_LEAST_WEIGHT = 1e-12  # above 0, so that any members that are left can be renormalised

_LEAST_SD = 0.05  # of the typical error, so that no forecast of 0 is ever taken as certain
_SHAPE_STEP = 1e-4  # of central differences, as a share of the shape


class WeightedLikelihood(ABC):
    """The likelihood of a mixture with one component for each member that is present.

    A point holds a weight w for each group's members, and then the parameters of the spread. A
    case contributes ``log sum(w density) - log sum(w)``, where both sums run over its members.

    EM alone is slow when members are alike, as they are in every ensemble: it takes hundreds of
    steps. So a few EM steps lead into Newton's method on the same likelihood. If that stalls,
    EM takes over again. Neither ever lowers the likelihood.
    """

    def __init__(self, missing: np.ndarray, membership: np.ndarray) -> None:
        self._membership, self._sizes = membership, membership.sum(axis=0)
        self._present = 1.0 - missing if missing.any() else None
        # The cases fall into a few patterns of members present: (group, pattern) and their shares.
        self._patterns, self._shares = self._sizes[:, None], np.ones(1)
        if self._present is not None:
            gappy = missing.any(axis=0)
            self._patterns = np.hstack([self._patterns, membership.T @ self._present[:, gappy]])
            self._shares = np.append(np.sum(~gappy), np.ones(gappy.sum())) / gappy.size

    @abstractmethod
    def em_step(self, point: np.ndarray) -> np.ndarray:
        """Take one step of EM."""

    @abstractmethod
    def expand(self, points: np.ndarray, _: np.ndarray) -> newton.Expansion:
        """Return the negative mean log-likelihood, up to a constant, and its derivatives."""

    def _maximise_from(
        self, spread: np.ndarray, least: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Start from equal weights. Return the members' weights, the spread, and convergence."""
        groups = len(self._sizes)
        point = np.append(np.ones(groups) / self._sizes.sum(), spread)
        lower = np.append(np.full(groups, _LEAST_WEIGHT), least)
        for _ in range(_ROUNDS):
            for _ in range(_EM_STEPS):
                point = self.em_step(point)
            optimum = newton.minimise(self.expand, point[None], lower, most_passes=40)
            point = optimum.point[0]
            if optimum.converged[0]:
                break
        weights = self._membership @ point[:groups]
        if self._present is None:
            weights[weights < 2 * _LEAST_WEIGHT] = 0
        return weights / weights.sum(), point[groups:], bool(optimum.converged[0])

    def _next_weights(self, w: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """Return EM's update. `ratios` (member, case) are the densities over the mixture's."""
        exposure = self._patterns @ (self._shares / (w @ self._patterns))
        updated = w * (ratios.mean(axis=1) @ self._membership) / exposure
        return updated / (updated @ self._sizes)

    def _by_weights(
        self, w: np.ndarray, ratios: np.ndarray, mixture: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the negative mean log-likelihood, with its gradient and Hessian by the weights.

        Scaling all weights changes nothing. Adding ``W - log W`` for their sum W pins that at 1,
        and leaves only lower bounds to respect.
        """
        total, available = (self._membership @ w).sum(), w @ self._patterns
        exposure = self._patterns / available
        value = self._shares @ np.log(available) - np.log(mixture).mean() + total - np.log(total)
        gradient = exposure @ self._shares - ratios.mean(axis=1) @ self._membership
        hessian = (
            self._membership.T @ (ratios @ ratios.T / len(mixture)) @ self._membership
            - (exposure * self._shares) @ exposure.T
            + np.outer(self._sizes, self._sizes) / total**2
        )
        return value, gradient + self._sizes * (1 - 1 / total), hessian


class MixtureLikelihood(WeightedLikelihood):
    """Normal components, for errors (member, case) of order 1, with NaN for a missing member.

    The spread is the precision t = 1 / sd^2. With q = error^2 / 2, a density is
    ``sqrt(t) exp(-t q)``.
    """

    def __init__(self, errors: np.ndarray, membership: np.ndarray) -> None:
        halves = errors * errors / 2
        missing = np.isnan(halves)
        super().__init__(missing, membership)
        # Measuring q from each case's least keeps a gross error from underflowing to log 0.
        least = np.fmin.reduce(halves)
        self._mean_least = least.mean()
        self._q = np.where(missing, 0.0, halves - least)

    def maximise(self) -> tuple[np.ndarray, float, bool]:
        """Return the members' weights, the standard deviation, and whether they converged."""
        start = np.array([0.5 / (self._q.mean() + self._mean_least)])
        weights, precision, converged = self._maximise_from(start, np.array([1e-12]))
        return weights, float(precision[0] ** -0.5), converged

    def _densities(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the members' weights, their densities over the mixture's, and the mixture's."""
        weights = self._membership @ point[:-1]
        densities = self._q * -point[-1]
        np.exp(densities, out=densities)
        if self._present is not None:
            densities *= self._present
        mixture = weights @ densities
        densities *= 1 / mixture
        return weights, densities, mixture

    def em_step(self, point: np.ndarray) -> np.ndarray:
        """Take one step of EM."""
        weights, ratios, _ = self._densities(point)
        half_variance = weights @ np.vecdot(ratios, self._q) / ratios.shape[1] + self._mean_least
        return np.append(self._next_weights(point[:-1], ratios), 0.5 / half_variance)

    def expand(self, points: np.ndarray, _: np.ndarray) -> newton.Expansion:
        """Return the negative mean log-likelihood, up to a constant, and its derivatives."""
        point = points[0]
        weights, ratios, mixture = self._densities(point)
        cases, precision = len(mixture), point[-1]
        moments = ratios * self._q
        expected = weights @ moments

        hessian = np.empty((len(point), len(point)))
        value, by_weight, hessian[:-1, :-1] = self._by_weights(point[:-1], ratios, mixture)
        value += precision * self._mean_least - np.log(precision) / 2
        gradient = np.append(by_weight, expected.mean() + self._mean_least - 0.5 / precision)
        cross = (moments.sum(axis=1) - ratios @ expected) @ self._membership / cases
        hessian[-1, :-1] = hessian[:-1, -1] = cross
        variance_of_q = (weights @ np.vecdot(moments, self._q) - expected @ expected) / cases
        hessian[-1, -1] = 0.5 / precision**2 - variance_of_q
        return np.array([value]), gradient[None], hessian[None]


class GammaLikelihood(WeightedLikelihood):
    """Gamma components with the variance ``(c + d * predictor) ** exponent``.

    Parameters
    ----------
    values
        The observations (case,), in units of the typical error.
    means, predictor
        (member, case), with NaN for a missing member. The predictor is of order 1.
    log_chances
        (member, case), added to the log densities. Without `calm`, it is all that a 0 has.
    calm
        If given, a 0 has the probability of a value under it.
    """

    def __init__(
        self,
        values: np.ndarray,
        means: np.ndarray,
        predictor: np.ndarray,
        membership: np.ndarray,
        *,
        exponent: int,
        log_chances: np.ndarray | float = 0.0,
        calm: float | None = None,
    ) -> None:
        missing = np.isnan(means)
        super().__init__(missing, membership)
        # The cases are put in order, so that those above 0 are one slice.
        order, self._count = np.argsort(values == 0, kind="stable"), np.count_nonzero(values)
        self._offsets = np.where(missing, -np.inf, log_chances).take(order, axis=1)
        order = order[: self._count if calm is None else None]
        means = np.where(missing, 1.0, means).take(order, axis=1)
        self._predictor = np.where(missing, 0.0, predictor).take(order, axis=1)
        self._squares, self._exponent = means * means, exponent
        ratio = values[order[: self._count]] / means[:, : self._count]
        self._distance = np.log(ratio) - (ratio - 1)
        self._calm = None if calm is None else calm / means[:, self._count :]
        self._least = np.array([_LEAST_SD ** (2 / exponent), 0.0])
        self._last: tuple[bytes, np.ndarray] = (b"", np.empty(0))

    def maximise(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return the members' weights, c and d, and whether they converged."""
        return self._maximise_from(
            np.array([0.7, 0.2 if self._predictor.any() else 0.0]), self._least
        )

    def _components(self, spread: np.ndarray) -> np.ndarray:
        """Return the log densities (member, case), with two derivatives by ``c + d * predictor``.

        Only the cases whose density depends on the spread are included.
        """
        if self._last[0] == spread.tobytes():
            return self._last[1]
        e, n, once = self._exponent, self._count, 1 / (spread[0] + spread[1] * self._predictor)
        shape = self._squares * once**e
        log_densities = gamma_constant(shape)  # here, the derivatives are by the shape
        log_densities[0, :, :n] += shape[:, :n] * self._distance
        log_densities[1, :, :n] += self._distance
        if self._calm is not None:  # the CDF has no closed derivative in the shape
            step = _SHAPE_STEP * shape[:, n:]
            shapes = (shape[:, n:] + k * step for k in (-1, 0, 1))
            low, middle, high = (log_gamma_cdf(a, a * self._calm) for a in shapes)
            log_densities[:, :, n:] = (
                middle,
                (high - low) / (2 * step),
                (high - 2 * middle + low) / step**2,
            )
        slope = -e * shape * once
        log_densities[2] = slope * (log_densities[2] * slope - (e + 1) * once * log_densities[1])
        log_densities[1] *= slope
        self._last = (spread.tobytes(), log_densities)
        return log_densities

    def _densities(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the weights, the densities over the mixture's, the mixture's, and its log unit."""
        weights, log_densities = self._membership @ point[:-2], self._components(point[-2:])[0]
        logs = self._offsets.copy()
        logs[:, : log_densities.shape[1]] += log_densities
        highest = logs.max(axis=0)  # measuring from it keeps a gross error from underflowing
        densities = np.exp(logs - highest)
        mixture = weights @ densities
        return weights, densities / mixture, mixture, highest.mean()

    def _sums(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Carry first and second derivatives (2, member, case) over to c and d, and add up."""
        first, second = values
        weighted = second * self._predictor
        mixed = weighted.sum()
        hessian = [[second.sum(), mixed], [mixed, np.vdot(weighted, self._predictor)]]
        return np.array([first.sum(), np.vdot(first, self._predictor)]), np.array(hessian)

    def em_step(self, point: np.ndarray) -> np.ndarray:
        """Update the weights, and take a Newton step in the spread that raises EM's bound."""
        weights, ratios, _, _ = self._densities(point)
        spread, components = point[-2:], self._components(point[-2:])
        shares = weights[:, None] * ratios[:, : components.shape[2]]
        gradient, hessian = self._sums(shares * components[1:])
        step = newton.bounded_step(-gradient[None], -hessian[None], (self._least - spread)[None])[0]
        step *= min(1, spread[0] / max(-2 * step[0], 1e-300))  # c at most halves
        for length in 3.0 ** -np.arange(6):
            trial = np.maximum(spread + length * step, self._least)
            if np.vdot(shares, self._components(trial)[0] - components[0]) >= 0:
                spread = trial
                break
        return np.append(self._next_weights(point[:-2], ratios), spread)

    def expand(self, points: np.ndarray, _: np.ndarray) -> newton.Expansion:
        """Return the negative mean log-likelihood, up to a constant, and its derivatives."""
        point = points[0]
        weights, ratios, mixture, unit = self._densities(point)
        hessian, cases = np.empty((len(point), len(point))), len(mixture)
        value, by_weight, hessian[:-2, :-2] = self._by_weights(point[:-2], ratios, mixture)

        _, first, second = self._components(point[-2:])
        ratios = ratios[:, : first.shape[1]]
        moments = ratios * first
        both = np.array([moments, moments * self._predictor])
        expected = weights @ both  # the slopes (c or d, case) of the mixture's log density
        by_spread, curvature = self._sums(
            weights[:, None] * [moments, ratios * second + moments * first]
        )
        hessian[-2:, -2:] = (expected @ expected.T - curvature) / cases
        hessian[-2:, :-2] = (expected @ ratios.T - both.sum(axis=2)) @ self._membership / cases
        hessian[:-2, -2:] = hessian[-2:, :-2].T
        gradient = np.append(by_weight, -by_spread / cases)
        return np.array([value - unit]), gradient[None], hessian[None]
