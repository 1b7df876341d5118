"""Render self-contained HTML pages: the report of a result, and a live loop's status page.

The Jinja templates lie beside this file, and `page.html` is their common frame. They escape all
text, so a name from a user's model cannot become markup.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import jinja2


def _format_number(value: float | None) -> str:
    """Format a value for the templates' filter `number`: five digits, or blank if it is missing."""
    return "" if value is None or math.isnan(value) else f"{value:.5g}"


@functools.cache
def _environment() -> jinja2.Environment:
    import jinja2  # imported late, since most programs render no page

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _format_number
    return environment


def render(template: str, **values: object) -> bytes:
    """Fill `<template>.html` with the values, and return the page in UTF-8."""
    return _environment().get_template(f"{template}.html").render(values).encode()
