"""Bivariate Bayesian model averaging for wind speed and temperature (Baran and Möller)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from spatialpp import newton
from spatialpp.bivariate.likelihood import (
    IDENTITY,
    TRIANGULAR,
    Design,
    LogScore,
    as_matrix,
    factor_of,
    floored_scale,
    units_of,
)
from spatialpp.bivariate.pair import MATRIX, WindPair, described, stacked
from spatialpp.contract import parameter
from spatialpp.data.cases import Cases
from spatialpp.distributions.truncated_bivariate import TruncatedBivariate

_EM_STEPS, _EM_WORK = (20, 1000), 1e6  # the least and the most steps; steps x members x cases
_ROUNDS = 4
# A calm counts as this share of the wind errors' size. At exactly 0 it would make the likelihood
# unbounded: one component would sink ever farther below 0, to become a spike on the calms.
_CALM = 0.1
_FARTHEST = 30.0  # scales below 0, beyond which EM's count of discarded draws would overflow
_LEAST_WEIGHT = 1e-12  # above 0, so that any members that are left can be renormalised


@dataclass(frozen=True, kw_only=True)
class BivariateBMA(WindPair):
    """A mixture of bivariate normals with wind truncated at 0, one for each member, fitted by EM.

    A component has the location ``A + B @ member``, and all share one scale matrix. The members of
    a group share A, B and their weight, so m groups make 7 m + 2 parameters. Where members are
    missing, the weights of the others are renormalised.

    Parameters
    ----------
    wind
        The name of the quantity to truncate. By default it is recognised by its units or its name.
    """

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "bivariate-bma"

    def estimate_together(self, cases: Mapping[str, Cases]) -> xr.Dataset:
        """Maximise the likelihood."""
        wind, _ = cases.values()
        observation = self._observation(cases, 7 * wind.membership.shape[1] + 2)
        mixture = BivariateMixture(stacked(cases, "ensemble"), wind.membership, observation)
        fitted, score, converged = mixture.maximise()
        location = "the component's location A + B forecast"
        return described(
            cases,
            score,
            converged,
            intercept=parameter(fitted.intercept, f"A in {location}", "member", "quantity"),
            slope=parameter(fitted.slopes, f"B in {location}", "member", *MATRIX),
            weight=parameter(fitted.weight, "weight of the member's component", "member"),
            scale=parameter(fitted.scale, "scale matrix of every component", *MATRIX),
        )

    def vector_distribution(
        self, parameters: xr.Dataset, cases: Mapping[str, Cases]
    ) -> TruncatedBivariate:
        """Put a component around each corrected member."""
        members = stacked(cases, "ensemble")
        weights = parameters.weight.values * ~np.isnan(members).any(axis=-1)
        slopes = np.einsum("mqb,cmb->cmq", parameters.slope.values, np.nan_to_num(members))
        return TruncatedBivariate(
            weights / weights.sum(axis=1, keepdims=True),
            parameters.intercept.values + slopes,
            np.broadcast_to(parameters.scale.values, (len(members), 2, 2)),
        )


class Components(NamedTuple):
    """By member, the location ``intercept + slopes @ forecast`` and the weight."""

    intercept: np.ndarray
    slopes: np.ndarray
    weight: np.ndarray
    scale: np.ndarray


class BivariateMixture:
    """The mean log score of `observation` (case, 2) under a mixture with wind truncated.

    `members` (case, member, 2) has NaN for a missing member, and `membership` is (member, group).
    A point holds each group's coefficients of wind and of temperature, the weight of each of its
    members, and the triangular factor of the scale matrix.

    EM takes thousands of steps, because the members of an ensemble are alike. So it only leads
    towards a maximum, and Newton's method finishes. Neither ever lowers the likelihood.
    """

    def __init__(
        self, members: np.ndarray, membership: np.ndarray, observation: np.ndarray
    ) -> None:
        present = ~np.isnan(members).any(axis=-1)
        self._design = Design(members[present])
        self._present = np.ascontiguousarray(present.T)
        self._x = x = np.where(
            self._present[:, None], self._design.columns(members.swapaxes(0, 1)), 0.0
        )
        self._membership, self._sizes = membership, membership.sum(axis=0)
        self._counts = membership.T @ self._present  # (group, case)

        lines = self._solve(self._by_group(x @ x.mT), self._by_group(observation.T @ x.mT))
        errors = (observation.T[:, None] - self._locations(lines))[:, self._present]
        self._units = units = units_of(errors, observation.T)
        self._y = np.ascontiguousarray(observation.T / units[:, None])[:, None]
        self._y[0, self._y[0] == 0] = _CALM
        self._least_squares = lines / units[:, None]
        correlation = errors @ errors.T / errors.shape[1] / np.outer(units, units)
        weights = np.full(len(self._sizes), 1 / len(membership))
        self.start = self._join(self._least_squares, weights, factor_of(correlation))

    def maximise(self) -> tuple[Components, float, bool]:
        """Return the components, their log score, and whether they converged."""
        point = self.start
        lower = np.full(len(point), -np.inf)
        self._split(lower)[1][:] = _LEAST_WEIGHT
        for _ in range(_ROUNDS):
            point = self._em(point)
            optimum = newton.minimise(self.expand, point[None], lower, most_passes=100)
            point = optimum.point[0]
            if optimum.converged[0]:
                break
        score = float(optimum.value[0] + np.log(self._units).sum())
        return self.components(point), score, bool(optimum.converged[0])

    def _em(self, point: np.ndarray) -> np.ndarray:
        """Run EM until it crawls. Small samples have more maxima to choose from, and get longer."""
        before = np.inf
        for _ in range(int(np.clip(_EM_WORK / self._present.size, *_EM_STEPS))):
            point, value = self.em_step(point)
            if before - value < 1e-6:
                break
            before = value
        return point

    def components(self, point: np.ndarray) -> Components:
        """Express a point in the units of the data."""
        lines, weights, factor = self._split(point)
        # A member without weight counts only where no other is present, so it needs a sound line.
        lines = np.where(weights[:, None, None] > 2 * _LEAST_WEIGHT, lines, self._least_squares)
        units, groups = self._units[:, None], self._membership.argmax(axis=1)
        scale = as_matrix(floored_scale(factor)) * units * units.T
        weights = weights[groups] / (weights @ self._sizes)
        return Components(*self._design.lines(lines[groups] * units), weights, scale)

    def em_step(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """Take one step of EM. Return the new point, and the mean log score at the old one.

        Two things are unobserved: which member a case came from, and the draws with negative wind
        that were thrown away before it. There were ``1 / Phi(a) - 1`` of those on average. With
        their expected moments filled in, the step is a weighted least-squares fit.
        """
        lines, weights, factor = self._split(point)
        score, ratios, value = self._score(point)
        if score.a.min() < -_FARTHEST:
            return point, value
        x, scale = self._x, as_matrix(floored_scale(factor))
        shares = ratios * (self._membership @ weights)[:, None]
        draws = shares * np.exp(-score.log_kept)
        lean = scale[0] / np.sqrt(scale[0, 0])  # where the truncation moves the mean to
        errors = shares * (score.error - lean[:, None, None] * score.hazard)
        squares = (
            (shares * score.error).reshape(2, -1) @ score.error.reshape(2, -1).T
            + (draws - shares).sum() * scale
            + np.sum(shares * score.a * score.hazard) * np.outer(lean, lean)
        )
        products = self._by_group(errors.swapaxes(0, 1) @ x.mT)
        change = self._solve(self._by_group((x * draws[:, None]) @ x.mT), products)
        scale = (squares - (change @ products.mT).sum(axis=0)) / draws.sum()

        exposure = self._counts @ (1 / (weights @ self._counts))
        weights = self._by_group(shares.sum(axis=1)) / np.where(exposure > 0, exposure, 1)
        weights = np.maximum(weights / (weights @ self._sizes), _LEAST_WEIGHT)
        return self._join(lines + change, weights, factor_of(scale)), value

    def expand(self, points: np.ndarray, _: np.ndarray) -> newton.Expansion:
        """Return the mean log score and its derivatives.

        The likelihood ignores the sum W of the weights, so ``W - 1 - log W`` is added to fix it.
        """
        lines, weights, factor = self._split(points[0])
        score, ratios, value = self._score(points[0])
        x, groups, cases = self._x, len(lines), ratios.shape[1]
        shares = ratios * (self._membership @ weights)[:, None]
        first = score.gradient()
        weighted = first * shares
        second = {
            (i, j): h * shares - weighted[i] * first[j] for (i, j), h in score.hessian().items()
        }
        second |= {(j, i): h for (i, j), h in second.items()}

        # Each case's gradient by the scale matrix's entries, before the chain rule to its factor
        by_line = self._by_group(weighted[:2].swapaxes(0, 1)[:, :, None] * x[:, None])
        each = np.vstack(
            [by_line.reshape(-1, cases), -self._by_group(ratios), weighted[2:].sum(axis=1)]
        )
        gradient, hessian = each.sum(axis=1), each @ each.T
        of_lines, of_weights, of_scale = self._split(np.arange(len(gradient)))
        of_lines, of_weights = of_lines.reshape(groups, -1), of_weights[:, None]

        def add(rows: np.ndarray, others: np.ndarray, by_member: np.ndarray) -> None:
            blocks = self._by_group(by_member).reshape(groups, rows.shape[1], others.shape[1])
            hessian[rows[:, :, None], others[:, None]] += blocks
            if rows is not others:
                hessian[others[:, None], rows[:, :, None]] += blocks

        all_scale = np.tile(of_scale, (groups, 1))
        pairs = [[(x * second[i, j][:, None]) @ x.mT for j in range(2)] for i in range(2)]
        add(of_lines, of_lines, np.block(pairs))
        pairs = [[x @ second[i, j][..., None] for j in range(2, 5)] for i in range(2)]
        add(of_lines, all_scale, np.block(pairs))
        add(of_weights, of_lines, (first[:2] * ratios).swapaxes(0, 1) @ x.mT)
        add(of_weights, all_scale, np.vecdot(first[2:], ratios).T)
        hessian[-3:, -3:] += [[second[i, j].sum() for j in range(2, 5)] for i in range(2, 5)]

        exposure, total = self._counts / (weights @ self._counts), weights @ self._sizes
        gradient[of_weights.T] += exposure.sum(axis=1) + cases * self._sizes * (1 - 1 / total)
        hessian[of_weights, of_weights.T] += (
            cases * np.outer(self._sizes, self._sizes) / total**2 - exposure @ exposure.T
        )

        jacobian = np.eye(len(gradient))
        jacobian[-3:, -3:] = TRIANGULAR.jacobian(factor, IDENTITY)
        hessian = jacobian.T @ hessian @ jacobian
        hessian[-3:, -3:] += TRIANGULAR.curvature(np.outer(gradient[-3:], IDENTITY))
        value += total - 1 - np.log(total)
        return np.array([value]), (gradient @ jacobian)[None] / cases, hessian[None] / cases

    def _score(self, point: np.ndarray) -> tuple[LogScore, np.ndarray, float]:
        """Return the members' scores, their densities over the mixture's, and its mean score."""
        lines, weights, factor = self._split(point)
        score = LogScore(self._y, self._locations(lines), floored_scale(factor))
        losses = np.where(self._present, score.value, np.inf)
        least = losses.min(axis=0)  # so that a gross error does not underflow to log 0
        densities = np.exp(least - losses)
        mixture = (self._membership @ weights) @ densities
        value = np.mean(least - np.log(mixture / (weights @ self._counts)))
        return score, densities / mixture, float(value)

    def _locations(self, lines: np.ndarray) -> np.ndarray:
        """Return the locations (2, member, case)."""
        return (np.tensordot(self._membership, lines, 1) @ self._x).swapaxes(0, 1)

    def _by_group(self, by_member: np.ndarray) -> np.ndarray:
        return np.tensordot(self._membership.T, by_member, 1)

    @staticmethod
    def _solve(squares: np.ndarray, products: np.ndarray) -> np.ndarray:
        return products @ np.linalg.pinv(squares, 1e-13, hermitian=True)

    def _split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        groups = len(self._sizes)
        return point[: -groups - 3].reshape(groups, 2, -1), point[-groups - 3 : -3], point[-3:]

    @staticmethod
    def _join(lines: np.ndarray, weights: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return np.concatenate([lines.ravel(), weights, factor])
