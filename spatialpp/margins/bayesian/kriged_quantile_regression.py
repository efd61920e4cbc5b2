"""Quantile regression whose coefficients are Gaussian fields (Wahl, 2015, section 9.3)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from scipy import linalg

from spatialpp import threads
from spatialpp.contract import Needs, parameter
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import Covariates
from spatialpp.distances import Positions
from spatialpp.distributions import Distribution
from spatialpp.errors import DataError, counted
from spatialpp.kernels.field_chains import run_fields
from spatialpp.limits import check_memory
from spatialpp.margins.bayesian.chains import (
    Chains,
    SampledQuantiles,
    Standardised,
    diagnose,
    diagnostics,
)
from spatialpp.margins.regression.predictors import Predictors
from spatialpp.progress import progress
from spatialpp.variogram.models import Exponential

RANGES = 12
_WINDOWS = (0.2, 0.3, 0.5)  # shares of the warm-up
_WORK_AT_ONCE = 5e7  # in coefficients times cases and pairs, between two reports of progress

INTERCEPT = "(intercept)"
_PAIRS_AT_ONCE = 2**17


@dataclass(frozen=True, kw_only=True)
class KrigedQuantileRegression(SampledQuantiles):
    """Bayesian quantile regression in which the intercept and each slope vary in space.

    Each is a Gaussian field with an exponential covariance and a nugget. Training stations use
    their own posterior means, and other places the kriged ones. See `kriged_coefficients`,
    `posterior_draws` and `posterior_summary`.

    Parameters
    ----------
    levels, covariates, power, censored
        As for `QuantileRegression`. For temperature, set ``censored=False, power=1``.
    scale
        Of the likelihood: "calibrated", "sampled" or a number. The dissertation has 1. It decides
        how far a station's own record outweighs its neighbours'.
    chains, warmup, draws, seed
        For each level, so many chains discard `warmup` sweeps and then keep `draws`. A seed that is
        a Generator or None becomes an integer.
    """

    scale: float | str = "calibrated"
    warmup: int = 300

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "kriged-quantile-regression"

    @property
    def needs(self) -> Needs:
        """Positions too."""
        return replace(super().needs, positions=True)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Draw from the posterior of each level."""
        predictors, y = self._training(cases)
        stations, counts = np.unique(cases.station_index, return_counts=True)
        network = Network.of(cases.positions().take(stations))
        order, starts = np.argsort(cases.station_index, kind="stable"), np.cumsum([0, *counts])
        data = Standardised.of(predictors.values[order], y[order], self.censored)
        total = len(self.levels) * self.chains * (self.warmup + self.draws)
        with progress(self.name, total) as advance:
            by_level = [self._level(data, network, starts, p, advance) for p in self.levels]
        posterior = {
            name: np.stack([of_level[name] for of_level in by_level]) for name in by_level[0]
        }
        return self._described(predictors, network, cases.station_labels[stations], posterior)

    def _level(
        self,
        data: Standardised,
        network: "Network",
        starts: np.ndarray,
        level: float,
        advance: Callable[[int], None],
    ) -> dict[str, np.ndarray]:
        """Sample one level, and keep what is reported of it, in the units of the data."""
        pooled = self._warmed_up(data, level, 0.0, self.warmup, lambda steps: None)
        pooled.advance = advance
        chains = FieldChains(pooled, network, starts, self.scale == "calibrated")
        chains.warm_up(self.warmup)
        draws = chains.draw(self.draws)

        local, units = data.lines(draws.fields.swapaxes(2, 3)), np.diag(data.to_slopes) ** 2
        average, weights = local.mean(axis=2), draws.weights.swapaxes(1, 2) @ data.to_slopes
        # Ordinary kriging: over the stations, the kriged values average to the field's own.
        at_stations = _weighted(network.positions, network.positions, network.ranges, weights)
        r_hat, size = diagnose(local)
        return {
            "average": average,
            "far": average.mean(axis=(0, 1)) - at_stations.mean(axis=0),
            "weights": weights,
            "local": local.mean(axis=(0, 1)),
            "sd": local.std(axis=(0, 1)),
            "r_hat": r_hat,
            "ess": size,
            "partial_sill": draws.partial_sill * units,
            "nugget": draws.nugget * units,
            "range": draws.range,
            "scale": draws.scale * data.unit,
        }

    def _described(
        self,
        predictors: Predictors,
        network: "Network",
        labels: np.ndarray,
        posterior: dict[str, np.ndarray],
    ) -> xr.Dataset:
        def drawn(name: str) -> np.ndarray:
            return np.moveaxis(posterior[name], 0, 2)

        def by_term(values: np.ndarray, fill: float = 0.0) -> np.ndarray:
            slopes = predictors.by_covariate(values[..., 1:], fill)
            return np.concatenate([values[..., :1], slopes], axis=-1)

        draws = dict(self._line_draws(predictors, drawn("average"), drawn("scale"))) | {
            "partial_sill": (by_term(drawn("partial_sill")), "the partial sill", ("term",)),
            "nugget": (by_term(drawn("nugget")), "the nugget", ("term",)),
            "range": (by_term(drawn("range")), "the range in km", ("term",)),
        }
        r_hat, size = (by_term(posterior[name], np.nan) for name in ("r_hat", "ess"))
        dims, positions = ("level", "station", "term"), network.positions
        others = self._variables(predictors, posterior["average"].mean(axis=(1, 2))) | {
            "term": xr.Variable("term", [INTERCEPT, *predictors.covariates.names]),
            "station": xr.Variable("station", labels),
            "scale": parameter(posterior["scale"].mean(axis=(1, 2)), "of the likelihood", "level"),
            "field": parameter(by_term(posterior["local"]), "posterior mean at a station", *dims),
            "field_sd": parameter(by_term(posterior["sd"]), "its standard deviation", *dims),
            **diagnostics("field", r_hat, size, *dims),
            "field_mean": parameter(by_term(posterior["far"]), "far from any station", *dims[::2]),
            "kriging_range": parameter(network.ranges, "range in km", "kriging_range"),
            "kriging_weight": parameter(
                by_term(posterior["weights"]),
                "of a correlation",
                "level",
                "kriging_range",
                *dims[1:],
            ),
            "station_point": parameter(positions.points, "position in km", "station", "axis"),
            "on_sphere": parameter(positions.spherical, "whether positions were given in degrees"),
        }
        return self._reported(draws, others)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Apply each place's coefficients."""
        stations, index = np.unique(cases.station_index, return_inverse=True)
        rows = np.empty(len(stations), int)
        rows[index] = cases.rows_in(parameters.station)
        lines = lines_at(parameters, rows, cases.positions().take(stations))
        x = Covariates.kept_in(parameters, power=self.power).of(cases)
        values = lines[index, :, 0]
        for k in range(x.shape[1]):
            values += lines[index, :, k + 1] * x[:, k, None]
        return self._through(values)


def lines_at(parameters: xr.Dataset, rows: np.ndarray, places: Positions) -> np.ndarray:
    """Return the coefficients (place, level, term) of the stations in `rows`, or krige for -1."""
    saved = {name: variable.values for name, variable in parameters.variables.items()}
    lines, new = saved["field"].swapaxes(0, 1)[rows], rows < 0
    if new.any():
        known = Positions(saved["station_point"], bool(saved["on_sphere"]))
        if places.spherical != known.spherical:
            kinds = ["'x' and 'y'", "'latitude' and 'longitude'"]
            raise DataError(
                f"The fit has its positions as {kinds[known.spherical]}, but these data have "
                f"{kinds[places.spherical]}. Give both in the same way."
            )
        weights = np.moveaxis(saved["kriging_weight"], 0, 2)
        lines[new] = saved["field_mean"] + _weighted(
            places.take(new), known, saved["kriging_range"], weights
        )
    return lines


def _weighted(
    places: Positions, known: Positions, ranges: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Sum each place's correlations with the stations, by `weights` (range, station, ...).

    Kriging is linear in its weights, so this is the mean of the kriged fields of all draws.
    """
    flat, step = weights.reshape(*weights.shape[:2], -1), max(_PAIRS_AT_ONCE // len(known), 1)
    sums = np.zeros((len(places), flat.shape[2]))

    def add(piece: int) -> None:
        part = slice(piece * step, (piece + 1) * step)
        apart = places.take(part).distances_to(known)
        for reach, range_weights in zip(ranges, flat, strict=True):
            sums[part] += Exponential(range=reach).correlation(apart) @ range_weights

    threads.run(add, -(-len(places) // step))
    return sums.reshape(len(places), *weights.shape[2:])


@dataclass(frozen=True, eq=False)
class Network:
    """The eigenvectors (range, mode, station) and eigenvalues of the stations' correlations.

    The first vector is constant. The others belong to the correlations of the departures from
    the average, which alone say something about a field whose mean is unknown.
    """

    positions: Positions
    ranges: np.ndarray
    bases: np.ndarray
    spectra: np.ndarray

    @classmethod
    def of(cls, positions: Positions) -> "Network":
        """Let the ranges rise from the usual distance between neighbours to the longest of all."""
        count, places = len(positions), Positions(positions.distinct()[0], positions.spherical)
        if len(places) < 3:
            raise DataError(
                f"The training stations lie in {counted(len(places), 'place')}, and a field needs "
                "at least 3. Add stations, or choose 'bayesian-quantile-regression'."
            )
        check_memory(
            8 * (RANGES + 6) * count**2,
            f"The correlations of {count:,} stations",
            "Train on fewer stations. The fit is kriged to the others.",
            DataError,
        )
        apart = places.distances_to(places)
        ranges = np.geomspace(np.median(np.partition(apart, 1)[:, 1]), apart.max(), RANGES)
        contrasts = linalg.helmert(count)
        bases, spectra = np.full((RANGES, count, count), count**-0.5), np.ones((RANGES, count))

        def decompose(k: int) -> None:
            correlation = Exponential(range=ranges[k])._covariance_at(positions)
            values, vectors = np.linalg.eigh(contrasts @ correlation @ contrasts.T)
            modes = vectors.T[::-1] @ contrasts
            # The library's choice of signs would let rounding in the positions change the draws.
            bases[k, 1:] = modes * np.copysign(1, modes @ np.sin(np.arange(count) ** 2))[:, None]
            spectra[k, 1:] = np.maximum(values[::-1], 1e-12)  # stations in one place give a 0

        threads.run(decompose, RANGES, 1 if count < 100 else None)
        return cls(positions, ranges, bases, spectra)


@dataclass(frozen=True, eq=False)
class FieldDraws:
    """Draws (chain, draw, ...) in standard units, and the posterior mean of the kriging weights.

    `fields` end in (coefficient, station), and the covariance parameters in (coefficient,).
    `weights` are (range, coefficient, station).
    """

    fields: np.ndarray
    partial_sill: np.ndarray
    nugget: np.ndarray
    range: np.ndarray
    scale: np.ndarray
    loss: np.ndarray
    weights: np.ndarray


@dataclass(eq=False)
class FieldChains:
    """The chains of the fields, which start from those of one line for all stations.

    The cases are sorted by station, and `starts` holds each station's first, and their number.
    """

    pooled: Chains
    network: Network
    starts: np.ndarray
    calibrated: bool
    states: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(init=False)
    steps: np.ndarray = field(init=False)
    typical: np.ndarray = field(init=False)
    pooled_loss: float = field(init=False)
    share: float = 1.0
    """The check loss under the fields, as a share of that under one line."""

    def __post_init__(self) -> None:
        pooled, stations = self.pooled, len(self.starts) - 1
        chains, count = pooled.beta.shape
        self.states = [
            (
                np.repeat(beta[:, None], stations, axis=1),
                generator.uniform(0.02, 0.3, (count, 2)),
                np.asarray(generator.integers(RANGES, size=count)),
            )
            for beta, generator in zip(pooled.beta, pooled.generators, strict=True)
        ]
        self.steps = np.tile([*[0.05, 0.05, 0.3, 2.0, 2.0] * count, 0.1], (chains, 1))
        self.typical = np.zeros((count, stations))
        self.pooled_loss = pooled.data.loss(pooled.beta, pooled.level) + 1e-9

    def warm_up(self, sweeps: int) -> None:
        """Find the posterior, and step sizes that suit it."""
        for window, share in enumerate(_WINDOWS):
            length = max(round(share * sweeps), 4)
            draws = self.draw(length, (np.arange(length) + 3 + 10 * window) ** -0.6)
            if window < len(_WINDOWS) - 1:
                fields = draws.fields[:, length // 2 :].mean(axis=(0, 1))
                self.typical = fields - fields.mean(axis=1, keepdims=True)
                loss = draws.loss[:, length // 2 :].mean() / self.starts[-1]
                self.share = float(np.clip(loss / self.pooled_loss, 0.01, 1))

    def draw(self, sweeps: int, gains: np.ndarray | None = None) -> FieldDraws:
        """Continue the chains. The `gains` of the sweeps adapt the step sizes, if given."""
        pooled, network, (count, stations) = self.pooled, self.network, self.typical.shape
        data, level, chains = pooled.data, pooled.level, len(self.states)
        # Smaller errors raise the density at the quantile, and lower any scale that is not fixed.
        scale = pooled.scale * self.share if self.calibrated else pooled.scale
        narrowing = self.share ** (2 if self.calibrated or np.isnan(scale) else 1)
        covariance = pooled.covariance * narrowing
        directions = np.ascontiguousarray(np.linalg.cholesky(covariance).T)
        problem = (
            (data.y, data.x, self.starts, level, data.floor),
            (network.bases, network.spectra),
            self._guide(covariance, scale),
            *(directions, directions @ data.x, scale),
        )
        adapting = np.zeros(sweeps) if gains is None else gains
        fields = np.empty((chains, sweeps, count, stations))
        others = np.empty((chains, sweeps, 3 * count + 2))
        sums = np.zeros((chains, RANGES, count, stations))
        work = count * (len(data.y) + stations**2)
        step = max(int(_WORK_AT_ONCE / work), 1)
        for first in range(0, sweeps, step):
            part = slice(first, first + step)

            def run(chain: int, part: slice = part) -> None:
                chain_state = (self.states[chain], self.steps[chain], pooled.generators[chain])
                out = (fields[chain, part], others[chain, part], sums[chain])
                run_fields(*problem, adapting[part], *chain_state, out)

            threads.run(run, chains, 1 if sweeps * work < 5e4 else None)
            pooled.advance(chains * len(adapting[part]))
        sill, nugget, number = np.split(others[..., :-2], 3, axis=2)
        weights = sums.mean(axis=0) @ network.bases / sweeps
        ranges = network.ranges[number.astype(int)]
        return FieldDraws(fields, sill, nugget, ranges, others[..., -2], others[..., -1], weights)

    def _guide(
        self, covariance: np.ndarray, scale: float
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Describe the likelihood roughly, from the posterior covariance of one line."""
        precision = np.linalg.inv(covariance) / self.typical.shape[1]
        h, loss, level = np.diag(precision).copy(), self.pooled_loss * self.share, self.pooled.level
        # Coefficients that can stand in for each other need longer trajectories.
        slowest = np.linalg.eigvalsh(precision / np.sqrt(np.outer(h, h)))[0]
        # Rounding the kinks over this width changes the whole log-likelihood by well under 1.
        width = min(loss if np.isnan(scale) else scale, loss / (2 * level * (1 - level)))
        width *= (20 / self.starts[-1]) ** (1 / 3)
        return self.typical, h, float(width), 2 / float(np.sqrt(max(slowest, 0.1)))
