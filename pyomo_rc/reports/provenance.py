"""Record with a result how it was computed: the job's options, its warnings, and the versions.

The record is saved with the result, so a report that is written later can still show it.
"""

import functools
import importlib.metadata
import inspect
import itertools
import numbers
import platform
import sys
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypedDict, TypeVar

import numpy as np
import pandas as pd

from pyomo_rc.errors import observed_warnings

P = ParamSpec("P")
T = TypeVar("T")

_REPORTED_PACKAGES = ("pyomo", "numpy", "scipy", "pandas")
_UNRECORDED_OPTIONS = ("progress", "workers")
"""They do not change a result."""
# These keep the text of a long or nested option short.
_MOST_ITEMS = 20
_DEEPEST_NESTING = 2


class JobRecord(TypedDict):
    """How a result was computed. It is stored under the key "job".

    Attributes:
        name: The function that computed it.
        options: Its keyword arguments and their defaults, as text.
        warnings: The `ResultWarning`s that it gave, each once.
        versions: By the name of the software.
    """

    name: str
    options: dict[str, str]
    warnings: list[str]
    versions: dict[str, str]


@functools.cache
def software_versions() -> dict[str, str]:
    """Return the versions of this library, of Python and of the main dependencies."""
    versions = {
        "pyomo_rc": sys.modules["pyomo_rc"].__version__,
        "Python": platform.python_version(),
    }
    for name in _REPORTED_PACKAGES:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:  # as in a frozen application
            versions[name] = "unknown"
    return versions


def recorded_in(attribute: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorate a job so that its result gets a `JobRecord`.

    The record goes under the key "job" in the dict that is the result's `attribute`. The `partial`
    result of a failed job gets one too, with the failure as its last warning.
    """

    def decorate(job: Callable[P, T]) -> Callable[P, T]:
        defaults = {
            name: parameter.default
            for name, parameter in inspect.signature(job).parameters.items()
            if parameter.kind is parameter.KEYWORD_ONLY and name not in _UNRECORDED_OPTIONS
        }

        def record(result: object, arguments: Mapping[str, object], warnings: list[str]) -> None:
            data = getattr(result, attribute, None)
            if not isinstance(data, dict):
                return
            options = {}
            for name, default in defaults.items():
                value = arguments.get(name, default)
                if value is not None and (text := _option_text(value)):
                    options[name] = text
            data["job"] = JobRecord(
                name=job.__name__,
                options=options,
                warnings=warnings,
                versions=dict(software_versions()),
            )

        @functools.wraps(job)
        def recording_job(*args: P.args, **kwargs: P.kwargs) -> T:
            with observed_warnings() as warnings:
                try:
                    result = job(*args, **kwargs)
                except (Exception, KeyboardInterrupt) as error:
                    failure = f"The job did not finish. {str(error) or type(error).__name__}"
                    record(getattr(error, "partial", None), kwargs, [*warnings, failure])
                    raise
            record(result, kwargs, list(warnings))
            return result

        return recording_job

    return decorate


def _option_text(value: object, depth: int = 0) -> str:
    """Spell out a plain value. Other objects give only their type: a repr may hold anything."""
    if value is None or isinstance(value, str | numbers.Number | np.generic):
        return str(value)
    if isinstance(value, np.ndarray) and not value.ndim:
        return str(value)
    if depth <= _DEEPEST_NESTING and isinstance(value, Mapping | pd.Series):
        items = (f"{name}: {_option_text(item, depth + 1)}" for name, item in value.items())
    elif depth <= _DEEPEST_NESTING and isinstance(value, list | tuple | np.ndarray):
        items = (_option_text(item, depth + 1) for item in value)
    else:
        return f"({type(value).__name__})"
    text = ", ".join(itertools.islice(items, _MOST_ITEMS))
    if len(value) > _MOST_ITEMS:
        text += f" and {len(value) - _MOST_ITEMS:,} more"
    return f"[{text}]" if depth else text
