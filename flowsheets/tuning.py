"""What the plants' tuned controllers share.

A tuning is a dict of keywords of `RepetitiveController`. The user's own keywords override it.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import pyomo_rc as rc


class MoveLimits(TypedDict):
    """The keywords of a controller that restrain its moves, each by input."""

    move_weights: dict[str, float]
    max_move: dict[str, float]


def relative_move_limits(sizes: Mapping[str, float], weight: float, max_move: float) -> MoveLimits:
    """Scale the move suppression and the rate limit to each input's typical size.

    A move du then costs weight (du / size)², and |du| is at most max_move * size.
    """
    return {
        "move_weights": {name: weight / size**2 for name, size in sizes.items()},
        "max_move": {name: max_move * size for name, size in sizes.items()},
    }


def repetitive_controller(
    process: rc.Process, controlled: Sequence[str], options: Mapping[str, Any]
) -> rc.RepetitiveController:
    """Make the controller. Without `setpoints`, it holds the steady `controlled` outputs."""
    if "setpoints" not in options:
        css = rc.solve_css(
            process,
            inputs=options.get("inputs"),
            parameters=options.get("parameters"),
            check_grid=False,  # the controller checks it, for the outputs that it uses
        )
        options = {**options, "setpoints": css.outputs[list(controlled)]}
    return rc.RepetitiveController(process, **options)
