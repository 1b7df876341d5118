"""The economic controller, tuned for the reverse-flow reactor, and the reactor's start-up."""

from typing import Any

import numpy as np

import pyomo_rc as rc
from flowsheets.reverse_flow.flowsheet import MONOLITHS

EMISSION_LIMIT = 4.7e-4  # mol/m³, as a mean over 20 minutes
TEMPERATURE_LIMIT = 673.0  # K, at the catalyst inlet
_AVERAGING_TIME = 1200.0  # s
_MAX_POWER = 3000.0  # W


def controller(process: rc.Process, **options: Any) -> rc.EconomicController:
    """Make an economic controller that heats the least and treats the most gas within the limits.

    It minimizes (P / 3000 W)² + (1 - alpha)², with limits on the 20-minute mean of the emission and
    on the catalyst's inlet temperature. It measures the outlet concentration and a few
    temperatures, and estimates the feed concentration.

    Args:
        process: The controller's model, from `build`.
        **options: Any keywords of `EconomicController`, which override the tuning.

    Returns:
        The controller.

    Raises:
        ModelError: If an option is invalid, or the process lacks a name that the tuning uses.
        ConvergenceError: If the model's cyclic steady state is not found.
    """
    window = max(1, round(_AVERAGING_TIME / process.parameters["t_half"]))
    tuning: dict[str, Any] = {
        "targets": {"P": 0.0, "alpha": 1.0},
        "costs": {"P": _MAX_POWER**-2, "alpha": 1.0},
        "move_weights": {"P": _MAX_POWER**-2, "alpha": 1.0},
        "bounds": {"alpha": (0.5, 1.0)},
        "limits": {
            "c_out_mean": rc.Limit(upper=EMISSION_LIMIT, window=window, backoff=1.0),
            "Ts_cat_inlet_peak": rc.Limit(upper=TEMPERATURE_LIMIT, backoff=1.0),
        },
        "measure": ["c_out_mean", "Ts_cat_inlet_peak", "Ts_probes"],
        "noise": {"c_out_mean": 1e-5, "Ts_cat_inlet_peak": 0.5, "Ts_probes": 0.5},
        # The estimate follows the feed's mean; its quick scatter is an upset that does not last.
        "estimate": {"c_in": rc.Estimate(bounds=(0, 0.05), spread=0.1, drift=1e-3)},
        "process_noise": {"c_in": 1e-3} | {f"fs.{name}.Ts": 0.1 for name in MONOLITHS},
        "horizon": 120,
        "moves": 1,
        "window": 4,  # the bed hardly moves in 24 half cycles, so more would only cost time
    }
    return rc.EconomicController(process, **tuning | options)


def preheat(process: rc.Process, *, power: float = 1500.0, cycles: int = 90) -> rc.Run:
    """Simulate the start-up, which heats a cold reactor with clean air.

    Args:
        process: The reactor, from `build`.
        power: That of the heater, in W.
        cycles: The number of half cycles. The default is 15 minutes at the default `t_half`.

    Returns:
        The run. Pass it as `start=`.

    Raises:
        ModelError: If the power or the number of cycles is out of range.
        ConvergenceError: If a half cycle cannot be integrated.
    """
    cold = dict.fromkeys((f"fs.{name}.Ts" for name in MONOLITHS), process.parameters["T_in"])
    return rc.simulate(
        process,
        cycles=cycles,
        inputs={"P": power, "alpha": 1.0},
        parameters={"c_in": 0.0},
        start=cold,
        check_grid=False,  # the run serves only as an initial state
    )


def random_feed(
    mean: float, *, cycles: int, spread: float = 1e-3, hold: int = 6, seed: int = 0
) -> dict[int, rc.Change]:
    """Make events that draw the feed concentration `c_in` from a uniform distribution.

    Args:
        mean: The middle of its range, in mol/m³.
        cycles: The number of half cycles to cover.
        spread: Half the width of its range, in mol/m³.
        hold: How many half cycles each value lasts.
        seed: That of the random numbers.

    Returns:
        The changes by half cycle, for `events=`.

    Raises:
        ModelError: If the range goes below 0, or `hold` is below 1.
    """
    if not (0 <= spread <= mean and hold >= 1):
        raise rc.ModelError("spread must lie between 0 and mean, and hold be at least 1 cycle.")
    rng = np.random.default_rng(seed)
    return {
        cycle: rc.Change(parameters={"c_in": mean + rng.uniform(-spread, spread)})
        for cycle in range(0, cycles, hold)
    }
