"""Non-homogeneous boosting (Messner, Mayr and Zeileis, 2017)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from spatialpp.contract import parameter
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import Covariates
from spatialpp.data.times import show_lead_time
from spatialpp.distributions import Distribution
from spatialpp.errors import DataError, OptionError, check_count, check_number, counted, warn
from spatialpp.margins.checks import error_size
from spatialpp.margins.regression.learner import Learner, Sample, informative
from spatialpp.margins.regression.predictors import line_variables, settle_covariates

_PATIENCE = 5.0  # how long boosting goes on without progress, in iterations times the rate
_PROGRESS = 1e-4  # the least fall of the held-out log score that counts

_PARTS = {"": "location", "scale_": "log scale"}


@dataclass(frozen=True, kw_only=True)
class BoostedEMOS(Learner):
    """A location and a log scale that are linear in those covariates that boosting selects.

    Each iteration moves the one coefficient that raises the likelihood most, a little. Stopping
    early shrinks the coefficients, and leaves those of useless covariates at 0.

    Parameters
    ----------
    family
        "censored-normal" or "censored-logistic" for rain, or "normal" for temperature.
    power
        To which a censored family raises the amounts. By default 0.5.
    covariates
        The candidates, by name. "all" is the ensemble's mean and spread, and every other variable.
    scale_covariates
        The candidates for the log scale, if they are not the same.
    iterations
        The most that are taken.
    learning_rate
        The share of a Newton step that an iteration takes, up to 1.
    folds
        How many blocks of time are held out in turn, to find when to stop. With None, all the
        iterations are taken.
    """

    covariates: tuple[str, ...] = ("all", "log(sd)")
    scale_covariates: tuple[str, ...] | None = None
    iterations: int = 5000
    learning_rate: float = 0.1
    folds: int | None = 5

    def __post_init__(self) -> None:
        settle_covariates(self, "scale_covariates")
        super().__post_init__()
        check_count("iterations", self.iterations)
        check_number("learning_rate", self.learning_rate, above=0)
        if self.learning_rate > 1:
            raise OptionError(f"learning_rate must be at most 1, not {self.learning_rate!r}.")
        if self.folds is not None:
            check_count("folds", self.folds, 2)

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "boosted-emos"

    @property
    def _named(self) -> tuple[str, ...]:
        return self.covariates + (self.scale_covariates or ())

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Boost, and express the coefficients in the units of the data."""
        self._check_forecasts(cases)
        response = self._response(cases)
        y, origin, unit = self._standardised(response)
        covariates, values = Covariates.learn(self._named, cases, self._latent.power)
        allowed = self._candidates(covariates.names, cases)
        for candidates in allowed:
            candidates[candidates] = informative(values[:, candidates])[1]
        design = np.ascontiguousarray(informative(values)[0].T)
        times = cases.data.variables["time"].values[cases.time_index]
        folds = None if self.folds is None else time_folds(times, self.folds, cases.lead_time)
        sample, rate = Sample(y[None], self._latent.limit, self._latent), self.learning_rate
        boosted = boost(sample, design, allowed, folds, iterations=self.iterations, rate=rate)
        if boosted.cut_short:
            warn(
                f"Boosting was still improving after {self.iterations:,} iterations, and stopped "
                "there. Raise iterations or learning_rate."
            )
        effects, sizes = boosted.coefficients[:, 1:], values.std(axis=0)
        slopes = np.divide(effects, sizes, np.zeros_like(effects), where=effects != 0)
        slopes[0] *= unit
        intercepts = boosted.coefficients[:, 0] * [unit, 1] + [origin, np.log(unit)]
        intercepts -= slopes @ values.mean(axis=0)
        location, log_scale = intercepts[:, None] + slopes @ values.T
        error_size(response - location, response)

        variables = covariates.variables()
        for k, (part, words) in enumerate(_PARTS.items()):
            order = np.argsort(-np.abs(effects[k]), kind="stable")[: np.count_nonzero(effects[k])]
            selected = ", ".join(covariates.names[j] for j in order) or "none"
            effect = f"change in the standardised {words} for one standard deviation"
            variables[f"{part}selection"] = parameter(
                selected, f"in the {words}, the strongest first"
            )
            variables |= line_variables(part, intercepts[k], slopes[k], f"the {words}")
            variables[f"{part}effect"] = parameter(effects[k], effect, "covariate")
        variables["least_scale"] = parameter(
            np.exp(log_scale.min()) / 2, "half the least in training"
        )
        variables["largest_scale"] = parameter(
            np.exp(log_scale.max()) * 2, "twice the largest in training"
        )
        variables["iterations"] = parameter(boosted.iterations, "iterations that were taken")
        if folds is not None:
            meaning = "cross-validated log score of the standardised response"
            variables["held_out_score"] = parameter(boosted.held_out, meaning, "iteration")
        return xr.Dataset(variables)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Apply the coefficients. Only the covariates that were selected are read."""
        self._check_forecasts(cases)
        saved = {str(name): variable.values for name, variable in parameters.variables.items()}
        used = (saved["coefficient"] != 0) | (saved["scale_coefficient"] != 0)
        values = Covariates.kept_in(parameters.isel(covariate=used), power=self._latent.power).of(
            cases
        )
        location, log_scale = (
            saved[f"{part}intercept"] + values @ saved[f"{part}coefficient"][used]
            for part in _PARTS
        )
        limits = np.log([saved["least_scale"], saved["largest_scale"]])
        return self._latent.distribution(location, np.exp(np.clip(log_scale, *limits)))

    def _candidates(self, names: tuple[str, ...], cases: Cases) -> np.ndarray:
        """Mark (2, covariate) the candidates for the location and for the log scale."""
        if self.scale_covariates is None:
            return np.ones((2, len(names)), dtype=bool)
        both = (self.covariates, self.scale_covariates)
        spelt_out = [Covariates.learn(given, cases, self._latent.power)[0].names for given in both]
        return np.array([[name in candidates for name in names] for candidates in spelt_out])


def time_folds(times: np.ndarray, folds: int, lead: np.timedelta64) -> tuple[np.ndarray, ...]:
    """Return masks (fold, case) of the cases that train, and of those that are held out.

    A fold holds out one block of valid times. No case within the lead time of it trains: an
    earlier one would not be known when the block was forecast, and both share its weather.
    """
    distinct = np.unique(times)
    blocks = np.array_split(distinct, min(folds, len(distinct)))
    first, last = (np.array([block[end] for block in blocks])[:, None] for end in (0, -1))
    held = (times >= first) & (times <= last)
    training = ~held & ((times <= first - lead) | (times >= last + lead))
    if training.sum(axis=1).min() < 3:
        raise DataError(
            f"{counted(len(distinct), 'training time')} cannot be cross-validated in blocks that "
            f"lie {show_lead_time(lead)} apart. Train on more days, or give folds=None and the "
            "number of iterations."
        )
    return training, held


@dataclass(frozen=True)
class Boosted:
    """Where boosting stopped.

    Attributes
    ----------
    coefficients
        (location and log scale, intercept and covariates).
    iterations
        How many steps led there.
    held_out
        The cross-validated mean loss after 0, 1, ... steps. Empty without folds.
    cut_short
        Whether that loss was still falling when the steps ran out.
    """

    coefficients: np.ndarray
    iterations: int
    held_out: np.ndarray
    cut_short: bool


def boost(
    response: Sample,
    design: np.ndarray,
    allowed: np.ndarray,
    folds: tuple[np.ndarray, ...] | None,
    *,
    iterations: int,
    rate: float,
) -> Boosted:
    """Boost on all cases, for as many steps as do best on the held-out cases of the folds.

    The response (1, case) and the design (covariate, case) are standardised. `allowed`
    (2, covariate) says which covariates may enter the location, and which the log scale.
    """
    curve: list[float] = []
    cut_short = False
    if folds is not None:
        training, held = folds
        patience, best_loss, best_step = _PATIENCE / min(rate, 0.1), np.inf, 0
        for step, (_, values) in enumerate(_steps(response, design, allowed, training, rate)):
            curve.append(float(values[held].mean()))
            if curve[-1] < best_loss - _PROGRESS:
                best_loss, best_step = curve[-1], step
            if step >= min(iterations, best_step + patience):
                break
        # The last real progress, and not the least loss, which rounding may place on a plateau.
        cut_short, iterations = best_step > 0.98 * iterations, best_step
    steps = _steps(response, design, allowed, np.ones(response.values.shape, bool), rate)
    for _ in range(iterations + 1):
        coefficients = next(steps)[0]
    return Boosted(coefficients[:, 0], iterations, np.array(curve), cut_short)


def _steps(
    response: Sample,
    design: np.ndarray,
    allowed: np.ndarray,
    training: np.ndarray,
    rate: float,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the coefficients (2, fold, 1 + covariate) and losses (fold, case) at each step."""
    weights = training / training.sum(axis=1, keepdims=True)
    folds, (count, cases) = np.arange(len(weights)), design.shape

    def expand(linear: np.ndarray) -> tuple[np.ndarray, ...]:
        # The limits are far from any fit, and keep an extreme held-out covariate from overflowing.
        value, first, second = response.loss(linear[0], np.clip(linear[1], -20, 20))
        curvatures = np.array([np.vecdot(np.abs(second[k][k]), weights) for k in (0, 1)])
        return value, np.vecdot(value, weights), np.array(first) * weights, curvatures + 1e-12

    coefficients = np.zeros((2, len(folds), 1 + count))
    start = response.fit(weights)
    coefficients[:, :, 0] = start.intercept, start.scale_intercept
    linear = np.repeat(coefficients[:, :, :1], cases, axis=2)
    value, mean, first, curvatures = expand(linear)
    damping = np.ones(len(folds))
    while True:
        yield coefficients, value
        slopes = (first.reshape(-1, cases) @ design.T).reshape(2, -1, count)
        slopes *= allowed[:, None]
        gains = (slopes**2 / curvatures[:, :, None]).transpose(1, 0, 2).reshape(len(folds), -1)
        part, chosen = np.divmod(gains.argmax(axis=1), count)
        step = -rate * damping * slopes[part, folds, chosen] / curvatures[part, folds]
        shift = -0.5 * damping * first.sum(axis=2) / curvatures
        trial = linear + shift[:, :, None]
        trial[part, folds] += step[:, None] * design[chosen]
        expansion = expand(trial)
        worse = ~(expansion[1] <= mean + 1e-12)
        if worse.any():  # those folds stay where they are, and try a shorter step next
            trial[:, worse], step[worse], shift[:, worse] = linear[:, worse], 0, 0
            expansion = expand(trial)
        linear, (value, mean, first, curvatures) = trial, expansion
        coefficients[part, folds, 1 + chosen] += step
        coefficients[:, :, 0] += shift
        damping = np.where(worse, damping / 3, np.minimum(1.5 * damping, 1))
