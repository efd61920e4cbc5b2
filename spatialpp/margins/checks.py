"""The checks of options and of training cases that the margins share."""

import numpy as np

from spatialpp.data.cases import Cases
from spatialpp.data.times import show_time
from spatialpp.errors import DataError, OptionError, check_number, counted

_LEAST_POWER = 0.1


def check_enough(cases: int, parameters: int) -> None:
    """Refuse a fit that could pass through every case."""
    if cases <= parameters:
        raise DataError(
            f"Too few training cases: {counted(cases, 'case')} cannot determine "
            f"{counted(parameters, 'parameter')}. Train on more days or stations, or choose a "
            "method with fewer parameters, such as 'emos-mean'."
        )


def check_wet(observation: np.ndarray, parameters: int) -> None:
    """Refuse a window with too few amounts above 0 to say how large they are."""
    wet = int(np.count_nonzero(observation > 0))
    if wet <= parameters:
        cause = f"Only {wet} of the {len(observation):,} training cases had an amount above 0"
        raise DataError(
            f"{cause if wet else 'Every training observation is 0'}, and so dry a window cannot "
            f"determine {counted(parameters, 'parameter')}. Train on more days or stations."
        )


def check_forecasts(cases: Cases, method: str) -> None:
    """Refuse a negative forecast."""
    forecasts = cases.mean[:, None] if cases.members is None else cases.members
    if (forecasts < 0).any():
        case, member = np.argwhere(forecasts < 0)[0]
        raise DataError(
            f"{method} takes no negative forecasts, but one is {forecasts[case, member]:g}, "
            f"at station {str(cases.station_labels[cases.station_index[case]])!r} on "
            f"{show_time(cases.data.time.values[cases.time_index[case]])}. Give the speed and not "
            "a component of the wind, set rounding errors in rain to 0 with clip(min=0), or "
            "choose a method that suits this quantity."
        )


def check_power(power: float) -> None:
    """Refuse a power that does not shorten the upper tail, or whose inverse would overflow."""
    check_number("power", power, above=0)
    if not _LEAST_POWER <= power <= 1:
        raise OptionError(
            f"power must lie from {_LEAST_POWER} to 1, not {power!r}. The square root is 0.5."
        )


def error_size(errors: np.ndarray, observation: np.ndarray) -> float:
    """Return the root mean square of errors, and refuse errors that are only rounding."""
    size = float(np.sqrt(np.nanmean(errors**2)))
    if size <= 1e-9 * np.abs(observation).max():
        cause = (
            f"Every training observation is {observation[0]:g}"
            if np.ptp(observation) == 0
            else "The corrected forecasts equal the training observations"
        )
        raise DataError(
            f"{cause}, so there are no errors to learn a spread from. "
            "Train on more days, and check that the observations are the right column."
        )
    return size
