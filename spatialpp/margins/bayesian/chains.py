"""What the Bayesian quantile regressions share.

`SampledQuantiles` has their options and reports their draws, `Chains` samples one line for all
stations, and `diagnose` says how well chains have mixed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy import fft, special

from spatialpp import threads
from spatialpp.contract import parameter
from spatialpp.errors import DataError, check_choice, check_count, check_number
from spatialpp.fields.streams import Seed, integer_seed
from spatialpp.kernels.quantile_chains import run_chain
from spatialpp.margins.regression.linear_quantiles import QuantileMethod
from spatialpp.margins.regression.predictors import Predictors

HIGHEST_R_HAT = 1.05
FEWEST_EFFECTIVE = 100
_VALUES_AT_ONCE = 2**19

_WINDOWS = (0.15, 0.15, 0.25, 0.45)  # shares of the warm-up. Each ends with new directions.
_LEAST_SCALE = 1e-6  # for observations that lie on a line
_WORK_AT_ONCE = 2e7  # in cases times coefficients, between two reports of progress

Draws = Mapping[str, tuple[np.ndarray, str, tuple[str, ...]]]
"""By name: the values (chain, draw, level, ...), their meaning, and the further dimensions."""


@dataclass(frozen=True, kw_only=True)
class SampledQuantiles(QuantileMethod):
    """Quantiles whose coefficients are drawn under the asymmetric Laplace likelihood.

    Attributes
    ----------
    scale
        Of the likelihood. "sampled" draws it with the coefficients. "calibrated" sets it so that
        the posterior is about as wide as the sampling error. A number fixes it, in the units of
        the observations' power.
    chains, warmup, draws
        For each level, so many chains discard `warmup` sweeps and then keep `draws`.
    seed
        Of the chains. A level's draws do not depend on the other levels, or on the threads.
    """

    levels: tuple[float, ...] = (0.25, 0.5, 0.75, 0.9, 0.99)
    power: float = 0.5
    censored: bool = True
    scale: float | str = "sampled"
    chains: int = 4
    warmup: int = 500
    draws: int = 1000
    seed: Seed = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.scale, str):
            check_choice("scale", self.scale, ("sampled", "calibrated"))
        else:
            check_number("scale", self.scale, above=0)
        for name, least in {"chains": 1, "warmup": 10, "draws": 10}.items():
            check_count(name, getattr(self, name), least)
        object.__setattr__(self, "seed", integer_seed(self.seed))

    def _warmed_up(
        self,
        data: "Standardised",
        level: float,
        rate: float,
        sweeps: int,
        advance: Callable[[int], None],
    ) -> "Chains":
        """Return the chains of one line for all stations, after about so many sweeps."""
        seeds = np.random.SeedSequence([integer_seed(self.seed), round(level * 1e12)]).spawn(
            self.chains
        )
        scale = np.nan if isinstance(self.scale, str) else self.scale / data.unit
        chains = Chains(data, level, scale, rate, [*map(np.random.default_rng, seeds)], advance)
        if self.scale == "calibrated":
            # A narrow posterior sees only the few cases nearest the line, so later rounds see the
            # density better. Under the LASSO they would see more of the prior instead.
            rounds = 3 if rate == 0 else 1
            sweeps //= rounds + 1
            for _ in range(rounds):
                chains.calibrate(chains.warm_up(sweeps))
        chains.warm_up(sweeps)
        return chains

    def _line_draws(self, predictors: Predictors, lines: np.ndarray, scale: np.ndarray) -> Draws:
        """Name the draws of lines (chain, draw, level, 1 + column) and of a sampled scale."""
        slopes = predictors.by_covariate(lines[..., 1:])
        return {
            "intercept": (lines[..., 0], "the intercept", ()),
            "coefficient": (slopes, "the slope", ("covariate",)),
        } | ({"scale": (scale, "the likelihood's scale", ())} if self.scale == "sampled" else {})

    def _reported(self, draws: Draws, others: Mapping[str, xr.Variable]) -> xr.Dataset:
        """Add draws and their diagnostics to other parameters, and say if any are poor."""
        variables = dict(others)
        for name, (values, meaning, dims) in draws.items():
            variables[f"{name}_draws"] = parameter(
                values, f"draws of {meaning}", "chain", "draw", "level", *dims
            )
            variables |= diagnostics(name, *diagnose(values), "level", *dims)

        def worst(ending: str, choose: np.ufunc) -> np.ndarray:
            measures = [v.values for name, v in variables.items() if name.endswith(ending)]
            return choose.reduce(
                np.hstack([v.reshape(len(self.levels), -1) for v in measures]), axis=1
            )

        r_hat, size = worst("_r_hat", np.fmax), worst("_ess", np.fmin)
        good = (r_hat <= HIGHEST_R_HAT) & (size >= FEWEST_EFFECTIVE)
        variables |= {
            "r_hat": parameter(r_hat, "highest R-hat of any parameter", "level"),
            "ess": parameter(size, "least effective sample size of any parameter", "level"),
            "converged": parameter(good, "whether the chains mixed well", "level"),
            "diagnosis": parameter(self._diagnosis(r_hat, size, good), "why not, if they did not"),
        }
        return xr.Dataset(
            variables, {"chain": np.arange(self.chains), "draw": np.arange(self.draws)}
        )

    def _diagnosis(self, r_hat: np.ndarray, size: np.ndarray, good: np.ndarray) -> str:
        if good.all():
            return ""
        levels = ", ".join(f"{level:g}" for level in np.array(self.levels)[~good])
        signs = {
            f"R-hat reaches {r_hat.max():.3f} (at most {HIGHEST_R_HAT} is good)": (
                r_hat.max() <= HIGHEST_R_HAT
            ),
            f"the effective sample size falls to {size.min():.0f} "
            f"(at least {FEWEST_EFFECTIVE} is good)": size.min() >= FEWEST_EFFECTIVE,
        }
        return (
            f"The chains of {self.name} mixed poorly at the level {levels}: "
            f"{', and '.join(sign for sign, fine in signs.items() if not fine)}. Raise draws and "
            "warmup, or leave out a level whose quantile is nearly always 0."
        )


@dataclass(frozen=True, eq=False)
class Standardised:
    """Observations `y` and a design `x` (coefficient, case) in standard deviations.

    The first row of `x` is 1. Censored observations keep their 0, which is the `floor`.
    `to_slopes` turns coefficients into those of the data, but for the observations' `centre`.
    """

    y: np.ndarray
    x: np.ndarray
    floor: float
    centre: float
    unit: float
    to_slopes: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, y: np.ndarray, censored: bool) -> "Standardised":
        """Standardise covariates (case, column) that vary, and observations."""
        centre, unit = 0.0 if censored else float(y.mean()), float(y.std())
        if unit <= 1e-12 * np.abs(y).max():
            raise DataError(
                "The training observations are all equal, so the likelihood has no scale. "
                "Train on more days or stations."
            )
        means, sds = values.mean(axis=0), values.std(axis=0)
        x = np.ascontiguousarray(np.vstack([np.ones(len(y)), ((values - means) / sds).T]))
        to_slopes = np.diag(np.append(1, 1 / sds))
        to_slopes[1:, 0] = -means / sds
        floor = 0.0 if censored else -np.inf
        return cls((y - centre) / unit, x, floor, centre, unit, unit * to_slopes)

    def lines(self, beta: np.ndarray) -> np.ndarray:
        """Return coefficients (..., coefficient) in the units of the data."""
        lines = beta @ self.to_slopes
        lines[..., 0] += self.centre
        return lines

    def loss(self, beta: np.ndarray, level: float) -> float:
        """Return the mean check loss of lines (..., coefficient)."""
        errors = self.y - np.maximum(beta @ self.x, self.floor)
        return float(np.mean(errors * (level - (errors < 0))))

    def gram(self, beta: np.ndarray) -> np.ndarray:
        """Return X'X of the cases that inform a line, which are those where it is not censored."""
        x = self.x[:, beta @ self.x > self.floor]
        return x @ x.T


@dataclass(eq=False)
class Chains:
    """The chains of one level, which share their directions.

    The likelihood's `scale` and the LASSO's `rate` are sampled if they are NaN. A draw holds the
    coefficients, and then those two.
    """

    data: Standardised
    level: float
    scale: float
    rate: float
    generators: list[np.random.Generator]
    advance: Callable[[int], None]
    beta: np.ndarray = field(init=False)
    covariance: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        x, y = self.data.x, self.data.y
        inverse = np.linalg.inv(x @ x.T + np.eye(len(x)))
        line = inverse @ (x @ y)
        self.covariance = inverse * np.mean((y - line @ x) ** 2)
        noise = np.array([generator.standard_normal(len(x)) for generator in self.generators])
        self.beta = line + 2 * noise @ np.linalg.cholesky(self.covariance).T

    def warm_up(self, sweeps: int) -> np.ndarray:
        """Find the posterior and the directions that whiten it. Return the last window's draws."""
        count = len(self.covariance)
        # The likelihood is flat where a censored line lies below 0 in every case. So a low
        # quantile is approached from one that is well above 0.
        start = max(self.level, 1 - np.mean(self.data.y > self.data.floor) / 2)
        start = self.level if np.isinf(self.data.floor) else start
        for window, share in enumerate(_WINDOWS):
            length = max(round(share * sweeps), 4)
            draws = self.draw(length, self.level if window else start)
            settled = draws[:, length // 2 if window < 2 else 0 :, :count].reshape(-1, count)
            draws_share = len(settled) / (len(settled) + 4 * count)
            of_draws = np.atleast_2d(np.cov(settled.T))
            size = np.trace(np.linalg.solve(self.covariance, of_draws)) / count
            self.covariance = (
                draws_share * of_draws + (1 - draws_share) * max(size, 1e-6) * self.covariance
            )
        return draws

    def calibrate(self, draws: np.ndarray) -> None:
        """Fix the scale at which the posterior is as wide as the estimate's sampling error.

        That is ``level (1 - level) / f``, for the density f of the observations at the quantile.
        The draws reveal f, because their covariance is ``scale / f`` times the inverse of X'X.
        """
        beta, scale = draws[..., :-2].mean(axis=(0, 1)), float(draws[..., -2].mean())
        sparsity = np.sum(self.covariance * self.data.gram(beta)) / (len(beta) * scale)
        variance = self.level * (1 - self.level)
        # With next to no quantile above 0 the covariance is the prior's, and says nothing of f.
        loss = self.data.loss(beta, self.level) + _LEAST_SCALE
        self.scale = float(np.clip(variance * sparsity, loss, loss / variance))
        self.covariance = self.covariance * (self.scale / scale) ** 0.5

    def draw(self, sweeps: int, start: float | None = None) -> np.ndarray:
        """Continue the chains, and return the draws (chain, draw, coefficient + 2)."""
        (count, cases), data = self.data.x.shape, self.data
        directions = np.ascontiguousarray(np.linalg.cholesky(self.covariance).T)
        problem = (data.y, data.x, directions, directions @ data.x)
        levels = np.linspace(self.level if start is None else start, self.level, sweeps)
        fixed = (data.floor, self.scale, self.rate)
        draws = np.empty((len(self.beta), sweeps, count + 2))
        step = max(int(_WORK_AT_ONCE / data.x.size), 1)

        def run(chain: int) -> None:
            generator, work = self.generators[chain], np.empty((2, cases))
            gammas = generator.standard_gamma([cases + 1, count], (sweeps, 2))
            for first in range(0, sweeps, step):
                part = slice(first, first + step)
                state = (generator, self.beta[chain], work, draws[chain, part])
                run_chain(*problem, levels[part], fixed, gammas[part], *state)
                self.advance(len(levels[part]))

        # Threads cost more than they save on a very short run.
        threads.run(run, len(self.beta), 1 if sweeps * data.x.size < 2e5 else None)
        return draws


def diagnostics(
    name: str, r_hat: np.ndarray, size: np.ndarray, *dims: str
) -> dict[str, xr.Variable]:
    """Describe how well a parameter has mixed."""
    return {
        f"{name}_r_hat": parameter(r_hat, "rank-normalised split R-hat", *dims),
        f"{name}_ess": parameter(size, "bulk effective sample size", *dims),
    }


def diagnose(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rank-normalised split R-hat and the bulk effective size of (chain, draw, ...).

    Both are NaN for what never changes.
    """
    half = draws.shape[1] // 2
    flat = draws.reshape(*draws.shape[:2], -1)
    measures = np.empty((2, flat.shape[2]))
    step = max(_VALUES_AT_ONCE // (len(draws) * draws.shape[1]), 1)
    for start in range(0, flat.shape[2], step):
        part = np.moveaxis(flat[..., start : start + step], 2, 0)
        split = np.concatenate([part[..., :half], part[..., -half:]], axis=1)
        bulk = _scores(split)
        tails = _scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
        with np.errstate(divide="ignore", invalid="ignore"):
            of_part = np.fmax(_r_hat(bulk), _r_hat(tails)), _effective(bulk)
        measures[:, start : start + step] = np.where(
            np.ptp(split, axis=(1, 2)) > 0, of_part, np.nan
        )
    return measures[0].reshape(draws.shape[2:]), measures[1].reshape(draws.shape[2:])


def _scores(split: np.ndarray) -> np.ndarray:
    """Replace the draws (parameter, chain, draw) by the normal scores of their ranks."""
    from scipy.stats import rankdata

    ranks = rankdata(split.reshape(len(split), -1), axis=1)
    return special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(split.shape)


def _variances(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within the chains, and the estimate of the whole."""
    within = z.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / z.shape[2]) + z.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(z: np.ndarray) -> np.ndarray:
    within, whole = _variances(z)
    return np.sqrt(whole / within)


def _effective(z: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations in pairs, while those are positive and made to fall."""
    (within, whole), length, total = _variances(z), z.shape[2], z[0].size
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = np.abs(fft.rfft(z - z.mean(axis=2, keepdims=True), size)) ** 2
    covariance = fft.irfft(spectrum.mean(axis=1), size)[:, : (length - 1) // 2 * 2] / length
    correlation = 1 - (within[:, None] - covariance) / whole[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    pairs[:, -1] = 0
    falling = np.maximum(np.minimum.accumulate(pairs, axis=1), 0)
    following = correlation[np.arange(len(z)), 2 * (falling == 0).argmax(axis=1)]
    time = 2 * falling.sum(axis=1) - 1 + np.maximum(following, 0)
    return total / np.maximum(time, 1 / np.log10(total))
