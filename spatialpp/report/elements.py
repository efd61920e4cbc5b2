"""What the parts of the page are made of: pictures with their panels, and tables of text."""

import base64
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine


@dataclass(frozen=True)
class Picture:
    """A figure as base64 PNG."""

    title: str
    caption: str
    png: str


def panels(count: int, across: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """Return a figure with so many axes, each of this size in inches."""
    across = min(count, across)
    down = -(-count // across)
    figure = Figure((width * across, height * down), layout=ConstrainedLayoutEngine(h_pad=0.1))
    return figure, [figure.add_subplot(down, across, number + 1) for number in range(count)]


def picture(figure: Figure, title: str, caption: str) -> Picture:
    """Render a figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return Picture(title, caption, base64.b64encode(buffer.getvalue()).decode())


def titled(title: str, *parts: str | None) -> str:
    """Add the quantity or the lead time to a title, if there are several."""
    return ", ".join([title, *filter(None, parts)])


def per_row(count: int) -> int:
    """Spread panels evenly over rows of at most four."""
    return -(-count // -(-count // 4))


def number(value: float, form: str | None = None) -> str:
    """Format a number. A score that a method lacks is blank."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "∞" if value > 0 else "-∞"
    return format(value, form or (",.0f" if 1000 <= abs(value) < 1e9 else "#.4g"))


def plain_table(columns: dict[str, list[str]], order: list[str]) -> dict[str, Any]:
    """Lay out columns of text, with a row for each method."""
    rows = [
        {"method": method, "cells": [{"text": text, "kind": "", "note": ""} for text in texts]}
        for method, *texts in zip(order, *columns.values(), strict=True)
    ]
    return {"columns": list(columns), "rows": rows}
