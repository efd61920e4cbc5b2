"""Read the posterior out of a fit of a Bayesian quantile regression."""

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp import distances
from spatialpp.contract import Fit
from spatialpp.errors import DataError, OptionError
from spatialpp.margins.bayesian.kriged_quantile_regression import lines_at


def posterior_draws(fit: Fit) -> xr.Dataset:
    """Return each parameter's draws, as ArviZ reads them.

    Parameters
    ----------
    fit
        Of either Bayesian quantile regression, for one lead time and quantity.

    Returns
    -------
    xarray.Dataset
        Variables (chain, draw, level, ...), in the units of the observations' power and of the
        covariates. A range is in km.
    """
    return _draws(_parameters(fit))


def posterior_summary(fit: Fit) -> pd.DataFrame:
    """Tabulate each parameter at each level.

    Parameters
    ----------
    fit
        Of either Bayesian quantile regression, for one lead time and quantity.

    Returns
    -------
    pandas.DataFrame
        By level and parameter, in the units of `posterior_draws`: ``mean``, ``sd``, the 95%
        interval from ``lower`` to ``upper``, ``r_hat`` and the effective sample size ``ess``.
    """
    parameters, tables = _parameters(fit), []
    for name, draws in _draws(parameters).data_vars.items():
        over = ("chain", "draw")
        lower, upper = draws.quantile([0.025, 0.975], over).drop_vars("quantile")
        columns = {"mean": draws.mean(over), "sd": draws.std(over), "lower": lower, "upper": upper}
        columns |= {measure: parameters[f"{name}_{measure}"] for measure in ("r_hat", "ess")}
        table = xr.Dataset(columns).to_dataframe(draws.dims[2:]).reset_index()
        labels = "[" + table.pop(draws.dims[3]).astype(str) + "]" if draws.ndim > 3 else ""
        tables.append(table.assign(parameter=str(name) + labels))
    whole = pd.concat(tables).sort_values("level", kind="stable")
    return whole.set_index(["level", "parameter"])


def selected_covariates(fit: Fit) -> pd.DataFrame:
    """Tabulate the sign of each selected slope, by covariate and level.

    A slope is selected if its 95% credible interval excludes 0, and it also lies 1.96 standard
    errors from 0. Covariates that no level selects have no row.

    Parameters
    ----------
    fit
        Of `BayesianQuantileRegression`, for one lead time and quantity.

    Returns
    -------
    pandas.DataFrame
        "+", "-" or "", with a column for each level. The most often selected covariate is first.
    """
    parameters = _parameters(fit)
    if "selected" not in parameters:
        raise OptionError(
            f"{fit.method.name} selects no covariates. "
            "Fit BayesianQuantileRegression(prior='lasso')."
        )
    selected = parameters.selected.astype(bool)
    signs = xr.where(selected, xr.where(parameters.coefficient > 0, "+", "-"), "")
    table = signs.to_dataframe("sign").sign.unstack("level")
    counts = selected.sum("level").to_series().sort_values(ascending=False, kind="stable")
    return table.loc[counts.index[counts > 0]]


def kriged_coefficients(fit: Fit, places: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """Return the posterior mean of each coefficient at stations or on a grid.

    Parameters
    ----------
    fit
        Of `KrigedQuantileRegression`, for one lead time and quantity.
    places
        Only the positions are needed. A training station, known by its label, has its own values.

    Returns
    -------
    xarray.DataArray
        (level, term, ...), with the dimensions of the places last. The terms are "(intercept)"
        and the covariates, in the units of `posterior_draws`.
    """
    parameters = _parameters(fit)
    if "field" not in parameters:
        raise OptionError(
            f"{fit.method.name} has the same coefficients everywhere. "
            "Fit KrigedQuantileRegression()."
        )
    if not isinstance(places, xr.Dataset | xr.DataArray):
        raise DataError(
            f"places is a {type(places).__name__}. Give an xarray Dataset of stations or of a grid."
        )
    known = distances.named(places)
    names = [name for name in (*distances.AXES, "station") if name in known]
    given = dict(zip(names, xr.broadcast(*(places[name] for name in names)), strict=True))
    positions = distances.positions(given)
    rows = np.full(len(positions), -1)
    if "station" in given:
        labels = given["station"].values.astype(str).ravel()
        rows = parameters.indexes["station"].get_indexer(labels)
    lines, like = np.moveaxis(lines_at(parameters, rows, positions), 0, 2), given[names[0]]
    return xr.DataArray(
        lines.reshape(*lines.shape[:2], *like.shape),
        {"level": parameters.level, "term": parameters.term, **like.coords},
        ("level", "term", *like.dims),
        name="coefficient",
    )


def _parameters(fit: Fit) -> xr.Dataset:
    if not isinstance(fit, Fit):
        raise OptionError(f"This takes a fit, as method.fit(data) returns it, not {fit!r}.")
    if len(fit.lead_times) > 1 or fit.quantities:
        raise OptionError(
            "Each lead time and quantity has its own posterior. Choose one with "
            "fit.sel(lead_time=..., quantity=...)."
        )
    if "intercept_draws" not in (parameters := fit.parameters):
        raise OptionError(
            f"{fit.method.name} draws from no posterior. Fit BayesianQuantileRegression() or "
            "KrigedQuantileRegression()."
        )
    return parameters.reset_coords(drop=True)


def _draws(parameters: xr.Dataset) -> xr.Dataset:
    names = [str(name) for name in parameters.data_vars if str(name).endswith("_draws")]
    return xr.Dataset({name.removesuffix("_draws"): parameters[name] for name in names})
