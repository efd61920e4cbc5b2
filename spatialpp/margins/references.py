"""Simple forecasts for the others to beat (Feldmann, 2012, sections 3.3 and 3.4)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import optimize

from spatialpp.contract import Gives, Method, Needs, parameter
from spatialpp.contract.joint import Dependence, WholeMembers
from spatialpp.contract.runs import Runs
from spatialpp.data.cases import Cases
from spatialpp.distributions import Distribution, Normal
from spatialpp.distributions.members import Ensemble
from spatialpp.margins.bias import corrected, fit_line, fit_member_lines
from spatialpp.margins.checks import check_enough, error_size


@dataclass(frozen=True, kw_only=True)
class Raw(Method):
    """The ensemble as it is. Its fields are the members, in turn.

    With only a mean and a spread, it is an independent normal at each station.
    """

    @property
    def needs(self) -> Needs:
        """No past at all."""
        return Needs(days=0)

    @property
    def gives(self) -> Gives:
        """The ensemble's own dependence."""
        return Gives(dependence=True)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Learn nothing."""
        return xr.Dataset()

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Wrap the members."""
        if cases.members is None:
            return Normal(cases.mean, np.sqrt(cases.variance))
        return Ensemble(cases.members)

    def dependence(self, parameters: xr.Dataset, runs: Runs) -> Dependence:
        """Keep each member's field whole."""
        return Dependence() if runs.layers[0].cases.members is None else WholeMembers()


@dataclass(frozen=True, kw_only=True)
class BiasCorrected(Raw):
    """The raw ensemble after a least-squares line for each member or group."""

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "bias-corrected"

    @property
    def needs(self) -> Needs:
        """Past forecasts and observations."""
        return Needs()

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the lines."""
        if cases.members is None:
            return fit_line(cases.mean, cases)
        return fit_member_lines(cases)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Correct the members."""
        if cases.members is None:
            sd = abs(float(parameters.slope)) * np.sqrt(cases.variance)
            return Normal(corrected(parameters, cases.mean), sd)
        return Ensemble(corrected(parameters, cases.members))


@dataclass(frozen=True, kw_only=True)
class ErrorDressing(Method):
    """The ensemble mean plus a normal with the mean and the variance of its past errors."""

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "error-dressing"

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Pool the errors of all stations."""
        check_enough(len(cases), 2)
        errors = cases.observation - cases.mean
        error_size(errors - errors.mean(), cases.observation)
        return xr.Dataset(
            {
                "bias": parameter(errors.mean(), "mean of observation minus ensemble mean"),
                "sd": parameter(errors.std(ddof=1), "standard deviation of those errors"),
            }
        )

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Dress the ensemble mean."""
        sd = np.full(len(cases), float(parameters.sd))
        return Normal(cases.mean + float(parameters.bias), sd)


@dataclass(frozen=True, kw_only=True)
class LMF(Method):
    """The linear model forecast: EMOS on the ensemble mean, by two least-squares fits."""

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Regress the observations on the mean, and the squared residuals on the variance."""
        check_enough(len(cases), 4)
        line = fit_line(cases.mean, cases)
        residuals = cases.observation - corrected(line, cases.mean)
        least = 1e-6 * error_size(residuals, cases.observation) ** 2
        design = np.column_stack([np.ones(len(cases)), cases.variance])
        c, d = optimize.nnls(design, residuals**2)[0]  # a variance must not turn negative
        return line.assign(
            variance_intercept=parameter(max(c, least), "c in c + d * ensemble variance"),
            variance_slope=parameter(d, "d in c + d * ensemble variance"),
        )

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Apply both lines."""
        c, d = float(parameters.variance_intercept), float(parameters.variance_slope)
        return Normal(corrected(parameters, cases.mean), np.sqrt(c + d * cases.variance))


@dataclass(frozen=True, kw_only=True)
class Climatology(Method):
    """A normal with the mean and the variance of the station's training observations.

    A station that is new, or has no two different observations, gets those of the whole region.
    """

    @property
    def needs(self) -> Needs:
        """Only observations."""
        return Needs(forecasts=False)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Summarise the region, and each station."""
        observation = cases.observation
        check_enough(len(cases), 2)
        error_size(observation - observation.mean(), observation)
        table = cases.table(observation)
        varies = np.fmax.reduce(table) > np.fmin.reduce(table)
        means, sds = (
            np.nanmean(table[:, varies], axis=0),
            np.nanstd(table[:, varies], axis=0, ddof=1),
        )
        parameters = {
            "location": parameter(observation.mean(), "mean of all observations"),
            "sd": parameter(observation.std(ddof=1), "their standard deviation"),
            "local_location": parameter(means, "mean of the station's observations", "station"),
            "local_sd": parameter(sds, "their standard deviation", "station"),
        }
        return xr.Dataset(parameters, {"station": cases.station_labels[varies]})

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Look each station up."""
        return Normal(*(cases.local(parameters, name) for name in ("location", "sd")))
