"""The table of methods by name, which the API and the command line share."""

import functools
import itertools
import re
from dataclasses import replace
from typing import Any

from spatialpp.bivariate import BivariateBMA, BivariateEMOS
from spatialpp.bivariate.copula import CopulaEMOS, IndependentEMOS
from spatialpp.contract import Method, Wrapper
from spatialpp.contract.method import can_be_wrapped
from spatialpp.errors import (
    OptionError,
    check_choice,
    check_options_are_fields,
    listing,
    suggestion,
    warn,
)
from spatialpp.margins import (
    AREMOS,
    BMA,
    EMOS,
    LMF,
    SAMOS,
    SLP,
    AdaptiveEMOS,
    AREnsemble,
    BayesianQuantileRegression,
    BiasCorrected,
    BoostedEMOS,
    Climatology,
    DistributionalForest,
    ErrorDressing,
    KrigedQuantileRegression,
    LogisticRegression,
    Mixture,
    QuantileRegression,
    Raw,
    SmoothClimatology,
)
from spatialpp.spatial import ECC, GOP, Noise, Schaake, Spatial, SpatialBMA

_MARGINS = (
    EMOS(slopes="free"),
    EMOS(),
    EMOS(slopes="mean"),
    EMOS(slopes="mean", family="t", objective="likelihood"),
    EMOS(slopes="mean", local=True),
    EMOS(family="truncated-normal"),
    EMOS(family="log-normal"),
    EMOS(family="censored-normal", slopes="mean", objective="likelihood"),
    AdaptiveEMOS(),
    BMA(),
    AREMOS(),
    AREnsemble(),
    SLP(),
    EMOS(family="censored-gamma"),
    EMOS(family="censored-gev"),
    BMA(family="gamma"),
    BMA(family="gamma0"),
    BoostedEMOS(),
    DistributionalForest(),
    SmoothClimatology(),
    SAMOS(),
    QuantileRegression(),
    QuantileRegression(censored=True, power=1 / 3),
    LogisticRegression(),
    Mixture(),
    BayesianQuantileRegression(),
    KrigedQuantileRegression(),
    Raw(),
    BiasCorrected(),
    ErrorDressing(),
    LMF(),
    Climatology(),
    IndependentEMOS(),
)
_JOINT = (GOP(), SpatialBMA(), Noise(), CopulaEMOS(), BivariateEMOS(), BivariateBMA())
WRAPPERS: dict[str, type[Wrapper]] = {"spatial-": Spatial, "ecc-": ECC, "schaake-": Schaake}
_WRAPPED = [wrap(m) for wrap in WRAPPERS.values() for m in _MARGINS if can_be_wrapped(m)]
_TABLE: dict[str, Method] = {entry.name: entry for entry in (*_MARGINS, *_JOINT, *_WRAPPED)}
_OURS = frozenset(_TABLE)
_REGISTERED: dict[str, Method] = {}
_ENTRY_POINTS = "spatialpp.methods"


def register(name: str, method: Method) -> None:
    """Give a method a name, by which `method`, `backtest` and the command line find it.

    A margin with a CDF also gets the names with "spatial-", "ecc-" and "schaake-" in front. An
    installed package does the same by an entry point of the group ``spatialpp.methods``.

    Parameters
    ----------
    name
        Letters, digits and ``+ - _ .``, in which case does not count. One of spatialpp's own is
        refused. One that was registered before is given to the new method.
    method
        A Method object, whose options become the defaults of that name.

    Examples
    --------
    >>> import spatialpp as spp
    >>> spp.register("my-emos", spp.EMOS(objective="likelihood"))
    >>> spp.method("ecc-my-emos") == spp.ECC(spp.EMOS(objective="likelihood"))
    True
    """
    if not isinstance(method, Method):
        raise OptionError(f"register takes a Method object, such as EMOS(), but got {method!r}.")
    if not (isinstance(name, str) and re.fullmatch(r"[a-z0-9][a-z0-9+_.-]*", name := plain(name))):
        raise OptionError(
            f"{name!r} cannot name a method. Use letters, digits and '+', '-', '_' or '.', and "
            "start with a letter or a digit."
        )
    check_options_are_fields(method)
    if taken := _OURS.intersection(_forms(name, method)):
        raise OptionError(
            f"spatialpp has a method {min(taken, key=len)!r} of its own, whose meaning never "
            "changes. Choose another name."
        )
    _REGISTERED[name] = method


def plain(name: object) -> str:
    """Spell a method's name as the table does."""
    return str(name).strip().lower()


def _forms(name: str, method: Method) -> dict[str, Method]:
    wrappers = WRAPPERS.items() if can_be_wrapped(method) else ()
    return {name: method} | {prefix + name: wrap(method) for prefix, wrap in wrappers}


@functools.cache
def load_installed() -> None:
    """Register the methods of installed packages. This imports them, so it waits until needed."""
    from importlib.metadata import entry_points

    for entry in entry_points(group=_ENTRY_POINTS):
        try:
            offered = entry.load()
            if plain(entry.name) not in _REGISTERED:  # a name that the user gave comes first
                register(entry.name, offered() if isinstance(offered, type) else offered)
        except Exception as error:  # one broken package must not take the other methods with it
            warn(
                f"The installed method {entry.name!r} ({entry.value}) is left out, after "
                f"{type(error).__name__}: {error} Repair or uninstall its package."
            )


def _added() -> dict[str, Method]:
    """Return all that is not ours. A name that was given comes before a wrapped form."""
    load_installed()
    forms = [_forms(name, method) for name, method in _REGISTERED.items()]
    return {name: form for of_one in forms for name, form in of_one.items()} | _REGISTERED


def method_names() -> tuple[str, ...]:
    """Return every name that `method` knows."""
    return (*_TABLE, *_added())


def label_of(name: str, chosen: Method) -> str:
    """Return what results call a method that was asked for by name. A registered name stays."""
    return chosen.name if plain(name) in _TABLE else plain(name)


def prefix_and_margin(name: str) -> tuple[str, str]:
    """Split a name such as "ecc-bma" into a key of `WRAPPERS`, or else "", and the rest."""
    for prefix in WRAPPERS:
        if name.startswith(prefix) and (rest := name.removeprefix(prefix)) in _TABLE | _REGISTERED:
            return prefix, rest
    return "", name


def method(name: str, /, **options: Any) -> Method:
    """Return the method of this name, such as "spatial-emos+".

    `options` are those of its class. A method that wraps a margin takes the margin's too.
    """
    preset = _TABLE.get(plain(name)) or _added().get(plain(name))
    if preset is None:
        raise OptionError(
            f"Unknown method {name!r}.{suggestion(name, method_names())} The methods are "
            f"{', '.join([*(entry.name for entry in _JOINT), *_REGISTERED])} and the margins "
            f"{', '.join(entry.name for entry in _MARGINS)}, "
            "those with a whole distribution also with 'spatial-', 'ecc-' or 'schaake-' in front."
        )
    known = _option_names(preset)
    for option in options:
        if option not in known:
            raise OptionError(
                f"{preset.name} has no option {option!r}.{suggestion(option, known)} "
                f"It takes {listing(known, 20) or 'none'}."
            )
    if isinstance(preset, Wrapper):
        of_margin = {
            option: options.pop(option) for option in preset.margin.options if option in options
        }
        options["margin"] = replace(preset.margin, **of_margin)
    return replace(preset, **options)


def methods_with_options(names: list[str], options: dict[str, Any]) -> list[Method]:
    """Return several methods, each with as many of the options as it can take.

    One option can mean different things, as `family` does for EMOS and for BMA. A method that has
    an option but refuses its value does without it, with a warning. If all refuse it, that is an
    error.
    """
    offered = [{k: v for k, v in options.items() if k in _option_names(method(n))} for n in names]
    known = list(dict.fromkeys(option for n in names for option in _option_names(method(n))))
    for option in options:
        check_choice("option for these methods", option, known)
    taken = list(map(_most_that_suit, names, offered))
    notes = []
    for name, given, suiting in zip(names, offered, taken, strict=True):
        for option in (option for option in given if option not in suiting):
            refusal = _refusal(name, suiting | {option: given[option]})
            if not any(option in other for other in taken):
                raise OptionError(f"{name} cannot take {option}={given[option]!r}: {refusal}")
            notes.append(f"{name} runs without {option}={given[option]!r}: {refusal}")
    for note in notes:
        warn(note)
    return [method(name, **suiting) for name, suiting in zip(names, taken, strict=True)]


def _most_that_suit(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """Try them in groups, since some need each other, as EMOS's `power` needs its `family`."""
    groups = (
        dict(group)
        for size in range(len(options), -1, -1)
        for group in itertools.combinations(options.items(), size)
    )
    return next(group for group in groups if _refusal(name, group) is None)


def _refusal(name: str, options: dict[str, Any]) -> OptionError | None:
    try:
        method(name, **options)
    except OptionError as error:
        return error
    return None


def _option_names(preset: Method) -> list[str]:
    inner = preset.margin.options if isinstance(preset, Wrapper) else {}
    return [option for option in (*preset.options, *inner) if option != "margin"]
