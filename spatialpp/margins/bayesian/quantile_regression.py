"""Bayesian quantile regression, censored at 0, with a flat or a LASSO prior (Wahl, 2015)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from spatialpp.contract import parameter
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import Covariates
from spatialpp.errors import OptionError, check_choice, check_number, listing, warn
from spatialpp.margins.bayesian.chains import SampledQuantiles, Standardised
from spatialpp.margins.checks import check_wet
from spatialpp.margins.regression.predictors import Predictors
from spatialpp.progress import progress


@dataclass(frozen=True, kw_only=True)
class BayesianQuantileRegression(SampledQuantiles):
    """Each quantile of a power of the amount is ``max(0, intercept + coefficient @ covariates)``.

    The likelihood is ``scale^-n exp(-sum of check losses / scale)``, and forecasts use the
    posterior means. See `posterior_draws`, `posterior_summary` and `selected_covariates`.

    Parameters
    ----------
    levels, covariates, power, censored
        As for `QuantileRegression`. For temperature, set ``censored=False, power=1``.
    prior
        "flat", or "lasso" for Laplace priors that draw the slopes towards 0.
    lasso_scale
        The scale of those priors, in standard deviations of the observations for one of the
        covariate. A smaller one selects fewer covariates. By default it is sampled.
    scale
        Of the likelihood: "sampled", "calibrated" or a number. The dissertation has 1.
    chains, warmup, draws, seed
        For each level, so many chains discard `warmup` sweeps and then keep `draws`. A seed that is
        a Generator or None becomes an integer.
    """

    prior: str = "flat"
    lasso_scale: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("prior", self.prior, ("flat", "lasso"))
        if self.lasso_scale is not None:
            check_number("lasso_scale", self.lasso_scale, above=0)
            if self.prior != "lasso":
                raise OptionError("lasso_scale has no effect on a flat prior. Set prior='lasso'.")

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "bayesian-quantile-regression"

    def _training(self, cases: Cases) -> tuple[Predictors, np.ndarray]:
        """Under the LASSO, covariates may be collinear, or more than the cases."""
        if self.prior == "flat" or not self.covariates:
            return super()._training(cases)
        if self.censored:
            check_wet(cases.observation, 1)
        covariates, values = Covariates.learn(self.covariates, cases, self.power)
        varies = np.ptp(values, axis=0) > 1e-10 * np.abs(values).max(axis=0)
        if not varies.all():
            warn(
                f"The covariate {listing(np.array(covariates.names)[~varies])} is constant in the "
                "training cases, so the LASSO cannot select it. Leave it out, or train longer."
            )
        return Predictors(covariates, varies, values[:, varies]), cases.observation**self.power

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Draw from the posterior of each level."""
        predictors, y = self._training(cases)
        data = Standardised.of(predictors.values, y, self.censored)
        rate = 0.0 if self.prior == "flat" else 1 / (self.lasso_scale or np.nan)
        total = len(self.levels) * self.chains * (self.warmup + self.draws)
        with progress(self.name, total) as advance:
            by_level = [
                self._warmed_up(data, level, rate, self.warmup, advance).draw(self.draws)
                for level in self.levels
            ]
        draws = np.stack(by_level, axis=2)
        lines = np.stack([data.lines(of_level[..., :-2]) for of_level in by_level], axis=2)
        scale = draws[..., -2] * data.unit
        named = dict(self._line_draws(predictors, lines, scale))
        if np.isnan(rate):
            named["lasso_scale"] = (1 / draws[..., -1], "the scale of the slopes' prior", ())

        errors = [_errors(data, *pair) for pair in zip(self.levels, by_level, strict=True)]
        error = predictors.by_covariate(np.array(errors)[:, 1:])
        slopes = named["coefficient"][0]
        bounds, mean = np.quantile(slopes, [0.025, 0.975], axis=(0, 1)), slopes.mean(axis=(0, 1))
        selected = (bounds[0] * bounds[1] > 0) & (np.abs(mean) > 1.96 * error)
        dims = ("level", "covariate")
        others = self._variables(predictors, lines.mean(axis=(0, 1))) | {
            "scale": parameter(scale.mean(axis=(0, 1)), "scale of the likelihood", "level"),
            "standard_error": parameter(error, "sampling error of the slope", *dims),
            "selected": parameter(selected, "whether the slope differs clearly from 0", *dims),
        }
        return self._reported(named, others)


def _errors(data: Standardised, level: float, draws: np.ndarray) -> np.ndarray:
    """Return the sandwich standard errors of Yang, Wang and He (2016), in the data's units.

    It is only a working likelihood, so the posterior's own spread is not the sampling error.
    """
    beta = draws[..., :-2].reshape(-1, len(data.x))
    bread = np.atleast_2d(np.cov(beta.T)) @ data.to_slopes / draws[..., -2].mean()
    variances = np.sum(bread * (data.gram(beta.mean(axis=0)) @ bread), axis=0)
    return np.sqrt(level * (1 - level) * np.maximum(variances, 0))
