"""Compile what the settings alone decide: the margins of their limits, and the durations.

Each phase has these as terms in its own graph, where an input is one symbol. Here they are copied
into a single graph over the whole vector of settings, once for each block of the inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_rc.kernel.function import Function, depends_on
from pyomo_rc.kernel.graph import Graph, Op, Term
from pyomo_rc.modeling.compiling.equations import Equations
from pyomo_rc.modeling.mesh import Mesh


@dataclass(frozen=True)
class SettingFunctions:
    """Functions that need no solve.

    Attributes:
        limit_names: The name of each margin. A limit has one for each block or time that differs.
        margins: From the settings to the margins.
        guesses: From the settings to the first guess of each duration that is free.
        durations: From the settings, followed by the free durations, to the duration of each phase.
    """

    limit_names: list[str]
    margins: Function
    guesses: Function
    durations: Function


def compile_setting_functions(
    setting_count: int,
    phases: Sequence[Equations],
    slot_entries: Sequence[np.ndarray],
    meshes: Sequence[Mesh],
) -> SettingFunctions:
    """`slot_entries` says for each phase which entry fills each slot, as (elements, slots)."""
    graph = Graph()
    settings = graph.symbols(setting_count)
    extended = settings + graph.symbols(len(phases[0].free_durations))
    margins: list[tuple[str, Term]] = []
    durations, guesses = [], []
    for phase, entries, mesh in zip(phases, slot_entries, meshes, strict=True):
        margins += _margins_at_points(graph, extended, phase, entries, mesh)
        limits = phase.limits
        # At the first point, a limit adds nothing if the first element has the very same one.
        at_start = {
            name: margin
            for name, margin in limits.first_setting_margins.items()
            if phase.given or phase.is_mesh_specific or name not in limits.setting_names
        }
        first_element = {slot: extended[k] for slot, k in zip(phase.v, entries[0], strict=True)}
        terms = [*at_start.values(), phase.duration, phase.guess, phase.longest]
        *copies, duration, guess, longest = phase.graph.replay(terms, first_element, graph.apply)
        margins += zip(at_start, copies, strict=True)
        durations.append(duration)
        if phase.ending is not None:
            guesses.append(graph.apply(Op.MIN, guess, longest))
    margins = [(name, margin) for name, margin in margins if margin != np.inf]  # inf: skipped there
    return SettingFunctions(
        limit_names=[name for name, _ in margins],
        margins=Function(graph, [settings], [margin for _, margin in margins]),
        durations=Function(graph, [extended], durations),
        guesses=Function(graph, [settings], guesses),
    )


def _margins_at_points(
    graph: Graph, extended: list[int], phase: Equations, entries: np.ndarray, mesh: Mesh
) -> list[tuple[str, Term]]:
    """Copy a phase's margins into `graph`, once for each collocation point at which they differ."""
    names, terms = phase.limits.setting_names, phase.limits.setting_margins
    if not names:
        return []
    depends_on_time = depends_on(phase.graph, terms, phase.given).any()
    given = phase.given_on(mesh)
    margins: list[tuple[str, Term]] = []
    seen = set()
    for point in range(len(mesh.samples) - 1):
        slots = [extended[k] for k in entries[point // mesh.points]]
        arguments = (*slots, *(given[point].tolist() if depends_on_time else []))
        if arguments not in seen:
            seen.add(arguments)
            substitutions = dict(zip(phase.v + phase.given, arguments, strict=False))
            copies = phase.graph.replay(terms, substitutions, graph.apply)
            margins += zip(names, copies, strict=True)
    return margins
