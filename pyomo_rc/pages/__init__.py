"""Self-contained HTML pages. The templates escape all text, so users' names stay text."""

import functools
import math
from typing import Any


def _number(value: Any) -> str:
    return "" if value is None or math.isnan(value) else f"{value:.5g}"


@functools.cache
def _templates() -> Any:
    import jinja2  # only a page needs it

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["number"] = _number
    return templates


def render(template: str, **values: Any) -> bytes:
    return _templates().get_template(f"{template}.html").render(values).encode()
