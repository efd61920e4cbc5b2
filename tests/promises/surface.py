"""Describe the public surface, and find what a change has broken in it.

``python tests/promises/surface.py`` adds what is new to ``surface.json``. It refuses to if
anything that is pinned there has gone or changed.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import typer

import spatialpp as spp
from spatialpp.cli import app

PINNED = Path(__file__).with_name("surface.json")
# Of these classes, and of their subclasses, the other attributes are internal.
ONLY = {
    spp.Method: "name needs gives options fit estimate distribution training_distribution",
    spp.Wrapper: "margin estimate_dependence dependence",
    spp.dependence.Runs: "observation normal_scores members distances quantile",
    spp.dependence.Reordering: "",
    spp.dependence.GaussianCopula: "",
    spp.Cases: "data members mean variance observation filled station_labels station_index "
    "time_index column table local",
    spp.distributions.Distribution: "mean std cdf quantile crps log_score by_case",
}
MADE_FOR_USERS = (spp.Cases, spp.Fit, spp.Forecast, spp.FieldStream, spp.BacktestResult)
MADE_FOR_USERS += (spp.Inspection, spp.Verification, spp.dependence.Runs, Exception)


def current():
    """Map each public name to its words: parameters, flags, or the options of a named method."""
    found = dict(_names(spp, "spp"))
    found |= {f"method {name}": _options(spp.method(name)) for name in spp.method_names()}
    found |= {f"dataset {name}": [] for name in spp.datasets.names()}
    main = typer.main.get_command(app)
    found["spatialpp"] = _flags(main)
    found |= {f"spatialpp {name}": _flags(command) for name, command in main.commands.items()}
    return dict(sorted(found.items()))


def broken(pinned, now):
    """List the changes that would stop a program written against `pinned`."""
    faults = [f"{name} has gone" for name in pinned if name not in now]
    for name in pinned.keys() & now.keys():
        lost = [word for word in pinned[name] if word not in now[name]]
        added = [word for word in now[name] if word not in pinned[name]]
        faults += [f"{name} no longer has {word}" for word in lost]
        faults += [f"{name} now requires {word}" for word in added if word.endswith("!")]
    return sorted(faults)


def parameters(function):
    """Spell each parameter with its position, if it has one, and its default or a "!"."""
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    words = []
    for position, p in enumerate(given):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            words.append("*" if p.kind == p.VAR_POSITIONAL else "**")
            continue
        place = {p.KEYWORD_ONLY: "", p.POSITIONAL_ONLY: f"{position}/"}.get(p.kind, f"{position}:")
        words.append(place + p.name + ("!" if p.default is p.empty else f"={_shown(p.default)}"))
    return words


def _shown(value):
    """A method or a model stands by its name, since its repr grows with every new option."""
    if isinstance(value, tuple):
        return f"({', '.join(map(_shown, value))})"
    return value.name if dataclasses.is_dataclass(value) else repr(value)


def _options(method):
    words = [type(method).__name__]
    return words + [f"{name}={_shown(value)}" for name, value in method.options.items()]


def _names(module, prefix):
    for name in module.__all__:
        value, path = getattr(module, name), f"{prefix}.{name}"
        if inspect.ismodule(value):
            yield from _names(value, path)
        elif inspect.isclass(value):
            yield from _members(value, path)
        else:
            yield path, parameters(value) if callable(value) else []


def _members(cls, path):
    public = [
        b for b in cls.__mro__[1:-1] if b.__name__ in spp.__all__ or b.__module__ == "builtins"
    ]
    bases = [f"is {base.__name__}" for base in public]
    yield path, bases + ([] if issubclass(cls, MADE_FOR_USERS) else parameters(cls))
    if issubclass(cls, Exception) or (cls not in ONLY and issubclass(cls, spp.Method)):
        return
    fields = getattr(cls, "__dataclass_fields__", ())  # with class variables that have no value
    names = {name for name in (*dir(cls), *fields) if not name.startswith("_")}
    if base := next((base for base in cls.__mro__ if base in ONLY), None):
        names &= set(ONLY[base].split())
    for name in names:
        member = getattr(cls, name, None)
        own = inspect.isfunction(member) or inspect.ismethod(member)
        yield f"{path}.{name}", ["()", *parameters(member)] if own else []


def _flags(command):
    words, position = [], 0
    for p in command.params:
        many = "..." if p.multiple or p.nargs == -1 else ""
        default = "!" if p.required else f"={p.default}"
        if p.param_type_name == "argument":
            words.append(f"{position}:{p.name}{many}{default}")
            position += 1
        else:
            words += [f"{flag}{many}{default}" for flag in (*p.opts, *p.secondary_opts)]
    return words


if __name__ == "__main__":
    surface = current()
    if faults := broken(json.loads(PINNED.read_text()) if PINNED.exists() else {}, surface):
        sys.exit("\n".join(["These changes break a promise:", *faults]))
    lines = [f"{json.dumps(name)}: {json.dumps(words)}" for name, words in surface.items()]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
