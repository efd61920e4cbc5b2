"""From the text of flags to the values that the API takes."""

import contextlib
import json
import re
from pathlib import Path
from typing import Any

import spatialpp as spp

_SAVED_FIT = "climatology"


def files_among(text: str | None) -> list[Path]:
    """Return the file that a flag such as --groups names, if it names one."""
    from spatialpp.io.files import usable_path

    return [path] if text and (path := usable_path(text)).is_file() else []


def method_options(texts: list[str] | None) -> dict[str, Any]:
    """Parse NAME=VALUE, where a value is a number, true, false, none, a list of numbers or text.

    The value of `climatology` is the file of a saved fit, and that of `covariates` a list of names.
    """
    options: dict[str, Any] = dict(pairs("--option", texts))
    for name, text in options.items():
        if name == _SAVED_FIT and text.lower() != "none":
            options[name] = spp.load(text)
            continue
        if name.endswith("covariates") and text.lower() != "none":
            parts = re.findall(r"(?:\((?:\([^()]*\)|[^()])*\)|[^,])+", text)  # as in power(x, 2)
            options[name] = [part.strip() for part in parts]
            continue
        if fraction := re.fullmatch(r"(\d+)/([1-9]\d*)", text):
            options[name] = int(fraction[1]) / int(fraction[2])
            continue
        with contextlib.suppress(ValueError):
            plain = text.lower().replace("none", "null")
            options[name] = json.loads(f"[{plain.strip('[]')}]" if "," in plain else plain)
    return {name.replace("-", "_"): value for name, value in options.items()}


def option_files(texts: list[str] | None) -> list[Path]:
    """Return the files that the options of a method name."""
    return files_among(dict(pairs("--option", texts)).get(_SAVED_FIT))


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
