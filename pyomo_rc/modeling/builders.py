"""Inspect `Process(refine=)`, the user's function that builds the process again on a finer grid."""

import inspect
from collections.abc import Callable

from pyomo_rc.errors import ModelError, listing, warn


def check_builder(refine: object) -> None:
    """Refuse anything but a function that can be called with at most one argument."""
    if not callable(refine):
        raise ModelError("refine must be the function that builds the process.")
    try:
        parameters = inspect.signature(refine).parameters.values()
    except ValueError:  # it has no signature
        return
    variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    required = [p for p in parameters if p.default is p.empty and p.kind not in variadic]
    if len(required) > 1 or any(p.kind is p.KEYWORD_ONLY for p in required):
        raise ModelError(
            f"refine needs {listing(p.name for p in required)}, but gets at most a factor. Pass a "
            "lambda that supplies the arguments."
        )


def expects_factor(refine: Callable[..., object], has_axial_grids: bool) -> bool:
    """Whether the builder's first argument is the factor of refinement.

    A required argument is. An optional one may mean anything, so it counts only if its default is 1
    and the model has none of our axial grids, which would refine themselves.
    """
    try:
        signature = inspect.signature(refine)
        name = next(iter(signature.bind(2).arguments))
    except (TypeError, ValueError):
        return False
    parameter = signature.parameters[name]
    if parameter.default is parameter.empty:
        return parameter.kind is not parameter.VAR_POSITIONAL
    return type(parameter.default) is int and parameter.default == 1 and not has_axial_grids


def warn_of_lost_arguments(refine: Callable[..., object], takes_factor: bool) -> None:
    """Warn if a builder passes itself as `refine`, and is running with other than its defaults.

    It would be called again with those defaults, and so build another plant.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not getattr(refine, "__code__", None):
        frame = frame.f_back
    if frame is None:
        return
    parameters = list(inspect.signature(refine).parameters.values())
    for parameter in parameters[1:] if takes_factor else parameters:
        value, default = frame.f_locals.get(parameter.name), parameter.default
        are_comparable = all(isinstance(item, int | float | str) for item in (value, default))
        if are_comparable and value != default:
            warn(
                f"refine would build another plant, with {parameter.name}={default!r} in place of "
                f"{value!r}. Pass a lambda that repeats the arguments."
            )
