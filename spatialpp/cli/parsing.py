"""From the text of flags to the values that the API takes.

The value of an `--option` is read by the type annotation of the method's field, so a user's own
method needs no entry here.
"""

import contextlib
import dataclasses
import functools
import inspect
import json
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import NoneType, SimpleNamespace, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import spatialpp as spp

# An entry of a list ends at a comma outside brackets, so that power(x, 2) is one name.
_LIST_ENTRY = r"(?:\((?:\([^()]*\)|[^()])*\)|[^,])+"
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", NoneType: "none"}


def files_among(text: str | None) -> list[Path]:
    """Return the file that a flag such as --groups names, if it names one."""
    from spatialpp.io.files import usable_path

    return [path] if text and (path := usable_path(text)).is_file() else []


def numbers(flag: str, texts: list[str] | None) -> list[float]:
    """Parse numbers that are separated by commas."""
    try:
        return [float(part) for part in names(texts)]
    except ValueError:
        given = ",".join(texts or [])
        raise spp.OptionError(f"{flag} takes numbers such as 0,2.5, not {given!r}.") from None


def thresholds(texts: list[str] | None) -> list[float] | dict[str, list[float]]:
    """Parse plain numbers, or numbers that each follow a quantity, as in a=0,2.5,b=10."""
    if not any("=" in text for text in texts or []):
        return numbers("--thresholds", texts)
    by_quantity: dict[str, list[float]] = {}
    for text in texts or []:
        name = ""
        for part in names([text]):
            quantity, equals, number = part.rpartition("=")
            name = quantity.strip() if equals else name
            if not name or not number.strip():
                raise spp.OptionError(
                    f"--thresholds {text} does not pair each quantity with numbers. Write it as in "
                    "temperature=0,-5,wind_speed=10, or give only numbers."
                )
            by_quantity.setdefault(name, []).extend(numbers("--thresholds", [number]))
    return by_quantity


def pairs(flag: str, texts: list[str] | None) -> list[tuple[str, str]]:
    """Split each NAME=VALUE."""
    parts = [text.partition("=") for text in texts or []]
    for name, equals, _ in parts:
        if not equals:
            raise spp.OptionError(f"{flag} {name} has no '='. Write it as NAME=VALUE.")
    return [(name.strip(), value.strip()) for name, _, value in parts]


def names(texts: list[str] | None) -> list[str]:
    """Split at commas, so that a list may be given in one flag or by repeating it."""
    return [name.strip() for text in texts or [] for name in text.split(",") if name.strip()]


def option_texts(flags: list[str] | None) -> dict[str, str]:
    """Return the text of each --option by the name of its field."""
    return {name.replace("-", "_"): text for name, text in pairs("--option", flags)}


def method(name: str, texts: Mapping[str, str]) -> "spp.Method":
    """Return the method of this name, with the options that `option_texts` returns."""
    declared = _declared_options(name)
    options = {
        option: _option_value(text, declared.get(option, Any)) for option, text in texts.items()
    }
    _check_types(name, options, declared)
    return spp.method(name, **options)


def methods(method_names: list[str], texts: Mapping[str, str]) -> "list[spp.Method]":
    """Return several methods, each with those of the options that it can take."""
    from spatialpp.methods import methods_with_options

    value_of = functools.cache(_option_value)  # so that a saved fit is loaded once
    # Methods that read an option differently, say as text and as a number, form separate groups.
    groups: list[tuple[list[str], dict[str, Any]]] = []
    for name in method_names:
        declared = _declared_options(name)
        options = {o: value_of(text, declared[o]) for o, text in texts.items() if o in declared}
        _check_types(name, options, declared)
        for members, shared in groups:
            if all(repr(shared.get(o, value)) == repr(value) for o, value in options.items()):
                members.append(name)
                shared.update(options)
                break
        else:
            groups.append(([name], options))
    # An option that no method has is passed on too, to be refused with a suggestion.
    unknown = {o: text for o, text in texts.items() if all(o not in s for _, s in groups)}
    chosen: dict[str, spp.Method] = {}
    for members, shared in groups:
        values = shared | unknown
        as_ordered = {option: values[option] for option in texts if option in values}
        chosen.update(zip(members, methods_with_options(members, as_ordered), strict=True))
    return [chosen[name] for name in method_names]


def option_files(name: str, texts: Mapping[str, str]) -> list[Path]:
    """Return the files of saved fits that the options of a method name."""
    declared = _declared_options(name)
    fits = [text for option, text in texts.items() if spp.Fit in _types(declared.get(option))]
    return [path for text in fits for path in files_among(text)]


def plain_value(text: str) -> Any:
    """Read a number, a fraction, true, false, none or a list of such. Other text stays text."""
    if fraction := re.fullmatch(r"(\d+)/([1-9]\d*)", text):
        return int(fraction[1]) / int(fraction[2])
    as_json = text.lower().replace("none", "null")
    try:
        return json.loads(f"[{as_json.strip('[]')}]" if "," in as_json else as_json)
    except ValueError:
        return text


def _with_margin(chosen: "spp.Method") -> "list[spp.Method]":
    """Return a method, and the margin that it wraps if there is one."""
    margin = chosen.options.get("margin")
    return [chosen, margin] if isinstance(margin, spp.Method) else [chosen]


def _declared_options(name: str) -> dict[str, Any]:
    """Return the annotation of each option. A wrapper takes those of its margin too."""
    owners = _with_margin(spp.method(name))
    return {option: kind for owner in owners for option, kind in _annotations(owner).items()}


def _annotations(preset: "spp.Method") -> dict[str, Any]:
    """Evaluate the fields' annotations one by one, so that an unknown name spoils no other."""
    # A module may import these only for its type checker.
    usual = {"Fit": spp.Fit, "Sequence": Sequence, "spp": spp, "spatialpp": spp}
    annotations: dict[str, Any] = {}
    for field in dataclasses.fields(preset):
        owner = next(
            base for base in type(preset).__mro__ if field.name in inspect.get_annotations(base)
        )
        namespace = usual | getattr(sys.modules.get(owner.__module__), "__dict__", {})
        holder = SimpleNamespace(__annotations__={field.name: field.type})
        try:
            annotations |= get_type_hints(holder, namespace)
        except (NameError, AttributeError, TypeError, SyntaxError):
            annotations[field.name] = Any
    return annotations


def _types(annotation: Any) -> set[Any]:
    """Return the alternatives of a union. A Literal counts as the types of its values."""
    if get_origin(annotation) in (Union, UnionType):
        return {kind for part in get_args(annotation) for kind in _types(part)}
    if get_origin(annotation) is Literal:
        return set(map(type, get_args(annotation)))
    return {annotation}


def _entry_types(types: set[Any]) -> set[Any]:
    """Return what the entries may be, of those `types` that are sequences."""
    sequences = [kind for kind in types if get_origin(kind) in (tuple, list, Sequence)]
    return {kind for s in sequences for entry in get_args(s) for kind in _types(entry)} - {...}


def _option_value(text: str, annotation: Any) -> Any:
    """Read the text of an option as its annotation asks. What does not fit is a `plain_value`."""
    types = _types(annotation)
    entry_types = _entry_types(types)
    if text.lower() == "none" and str not in types:
        return None
    if spp.Fit in types and text.lower() != "none":
        return spp.load(text)
    single = _single_value(text, types)
    if not entry_types or ("," not in text and single is not None and _fits(single, types)):
        return single
    sequence: type = list if any(get_origin(kind) is list for kind in types) else tuple
    if entry_types == {str}:
        return sequence(entry.strip() for entry in re.findall(_LIST_ENTRY, text))
    entries = [_single_value(entry, entry_types) for entry in names([text.strip("[]")])]
    return sequence(entries) if entries and _fits_each(entries, entry_types) else single


def _single_value(text: str, types: set[Any]) -> Any:
    """Return the `plain_value`, unless the `types` show that another reading is meant."""
    value = plain_value(text)
    if isinstance(value, str) and float in types:
        with contextlib.suppress(ValueError):
            return float(text)  # JSON does not know .5 or inf
    takes_text_only = str in types and types.isdisjoint({float, int, bool})
    return text if takes_text_only and not _fits(value, types) else value


def _fits(value: Any, types: set[Any]) -> bool:
    return type(value) in types or (type(value) is int and float in types)


def _fits_each(values: Any, types: set[Any]) -> bool:
    return isinstance(values, tuple | list) and all(_fits(value, types) for value in values)


def _check_types(name: str, options: Mapping[str, Any], declared: Mapping[str, Any]) -> None:
    """Refuse a wrong value for a number or a flag, since a method could take "no" for true."""
    for option, value in options.items():
        types = _types(declared.get(option, Any))
        entry_types = _entry_types(types)
        single_types = {kind for kind in types if not _entry_types({kind})}
        can_check = single_types | entry_types <= _TYPE_NAMES.keys()
        fits = _fits(value, single_types) or (entry_types and _fits_each(value, entry_types))
        if can_check and not fits and not _checks_it_itself(name, option, value):
            words = [text for kind, text in _TYPE_NAMES.items() if kind in single_types]
            words += [f"a list, each {t}" for kind, t in _TYPE_NAMES.items() if kind in entry_types]
            raise spp.OptionError(
                f"--option {option} of {name} takes {' or '.join(words)}, not {value!r}."
            )


def _checks_it_itself(name: str, option: str, value: Any) -> bool:
    """Whether a method converts a value, or refuses it in its own words."""
    try:
        owners = _with_margin(spp.method(name, **{option: value}))
    except (TypeError, ValueError) as error:
        return isinstance(error, spp.OptionError)
    return all(owner.options[option] is not value for owner in owners if option in owner.options)
