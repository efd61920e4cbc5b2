"""Labels for figures."""

_SYMBOLS = {"degC": "°C", "degF": "°F"}


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(label: str, units: str | None, power: str = "") -> str:
    """Append the units, if they are known."""
    if not units:
        return label
    symbol = literal(_SYMBOLS.get(units, units))
    enclosed = f"({symbol})" if power and not symbol.lstrip("°").isalpha() else symbol
    return f"{label} ({enclosed}{power})"
