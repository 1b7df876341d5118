"""What a result remembers of the job that made it: options, warnings and versions."""

import functools
import importlib.metadata
import inspect
import itertools
import numbers
import platform
import sys
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from pyomo_rc.errors import noted_warnings

P = ParamSpec("P")
T = TypeVar("T")
_PACKAGES = ("pyomo", "numpy", "scipy", "pandas")
_WITHOUT_EFFECT = ("progress", "workers")
"""Options that do not change a result."""
_MOST_ITEMS, _DEEPEST = 20, 2


@functools.cache
def versions() -> dict[str, str]:
    found = {"pyomo_rc": sys.modules["pyomo_rc"].__version__, "Python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:  # as in a frozen application
            found[name] = "unknown"
    return found


def _in_words(value: Any, depth: int = 0) -> str:
    """Plain values are spelt out. Other objects give only their type: a repr may hold anything."""
    if value is None or isinstance(value, str | numbers.Number | np.generic):
        return str(value)
    if isinstance(value, np.ndarray) and not value.ndim:
        return str(value)
    if depth <= _DEEPEST and isinstance(value, Mapping | pd.Series):
        items = (f"{name}: {_in_words(own, depth + 1)}" for name, own in value.items())
    elif depth <= _DEEPEST and isinstance(value, list | tuple | np.ndarray):
        items = (_in_words(own, depth + 1) for own in value)
    else:
        return f"({type(value).__name__})"
    text = ", ".join(itertools.islice(items, _MOST_ITEMS))
    if len(value) > _MOST_ITEMS:
        text += f" and {len(value) - _MOST_ITEMS:,} more"
    return f"[{text}]" if depth else text


def recorded_in(attribute: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Marks a job whose result gets the key "job" in the dict that is its `attribute`.

    So does the `partial` result of a failed job, with the failure as its last warning.
    """

    def decorate(job: Callable[P, T]) -> Callable[P, T]:
        parameters = inspect.signature(job).parameters.values()
        defaults = {own.name: own.default for own in parameters if own.kind is own.KEYWORD_ONLY}

        def record(result: Any, given: dict[str, Any], warnings: list[str]) -> None:
            if not isinstance(data := getattr(result, attribute, None), dict):
                return
            options = {
                name: text
                for name, default in defaults.items()
                if name not in _WITHOUT_EFFECT
                and (value := given.get(name, default)) is not None
                and (text := _in_words(value))
            }
            data["job"] = {
                "name": job.__name__,
                "options": options,
                "warnings": warnings,
                "versions": dict(versions()),
            }

        @functools.wraps(job)
        def recording(*args: P.args, **kwargs: P.kwargs) -> T:
            with noted_warnings() as warnings:
                try:
                    result = job(*args, **kwargs)
                except (Exception, KeyboardInterrupt) as error:
                    failure = f"The job did not finish. {str(error) or type(error).__name__}"
                    record(getattr(error, "partial", None), kwargs, [*warnings, failure])
                    raise
            record(result, kwargs, list(warnings))
            return result

        return recording

    return decorate
