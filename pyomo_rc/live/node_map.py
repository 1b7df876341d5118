"""Map the nodes of an OPC UA server to the inputs and outputs of a model."""

from collections.abc import Iterable, Mapping

import numpy as np

from pyomo_rc.errors import DataError, ModelError, unknown_name
from pyomo_rc.live.connection import Readings
from pyomo_rc.live.operator_nodes import OperatorNodes
from pyomo_rc.modeling.layout import Layout, Value, named
from pyomo_rc.modeling.system import System


class NodeMap:
    """The nodes of the process signals, from the arguments of `OpcUaPlant`.

    A name may be that of a whole input or output, or of one entry, such as "feed[0]".

    Attributes:
        counter: The node id of the cycle counter.
        setpoints: The node ids of the inputs' set points, by name.
        meters: Those of the inputs' meters.
        outputs: Those of the outputs.
    """

    def __init__(
        self,
        system: System,
        nodes: Mapping[str, str],
        counter: str,
        readback: Mapping[str, str] | None,
    ) -> None:
        self._system = system
        inputs = system.settings.inputs
        outputs = system.readout.layout
        for name, _ in named(nodes, "nodes"):
            if name not in inputs and name not in outputs:
                raise unknown_name(name, "input or output", [*inputs.sizes, *outputs.sizes])
        for name, _ in named(readback, "readback"):
            inputs.where(name)  # raises for an unknown name
        self.counter = counter
        self.setpoints = {name: node for name, node in nodes.items() if name in inputs}
        self.meters = dict(readback or {})
        self.outputs = {name: node for name, node in nodes.items() if name in outputs}

    @property
    def node_ids(self) -> list[str]:
        return [
            self.counter,
            *self.setpoints.values(),
            *self.outputs.values(),
            *self.meters.values(),
        ]

    def check_wiring(self, operator: OperatorNodes, writes_inputs: bool) -> None:
        """Raise `ModelError` if a node that is written for one purpose also serves another."""
        written = [*(self.setpoints.values() if writes_inputs else ()), *operator.nodes_written]
        uses = [*written, self.counter, *operator.nodes_read]
        for node in written:
            if uses.count(node) > 1:
                raise ModelError(
                    f"The node {node} is written, and is used twice. Give each its own."
                )
        for node in operator.nodes_written:
            if node in self.outputs.values() or node in self.meters.values():
                raise ModelError(f"The node {node} is a measurement, and cannot take a status too.")

    def count(self, readings: Readings) -> float:
        """Return the value of the cycle counter, or NaN if it is not good."""
        return readings[self.counter].value[0]

    def output_values(self, names: Iterable[str], readings: Readings) -> dict[str, Value]:
        """Return these outputs by name, with NaN for a value that is not good."""
        nodes = {name: self.outputs[name] for name in names}
        return _values_by_name(nodes, readings, self._system.readout.layout)

    def meter_values(self, readings: Readings) -> dict[str, Value]:
        """Return the meters' good readings, by input name."""
        return self._good_inputs(self.meters, readings)

    def setpoint_values(self, readings: Readings) -> dict[str, Value]:
        """Return the good set points by input name. A meter stands in where there is no node."""
        return self._good_inputs(self.meters | self.setpoints, readings)

    def setpoint_vector(self, readings: Readings) -> np.ndarray:
        """Return the `setpoint_values` in the shape (settings,), with NaN for all others."""
        return self._system.settings.layout.fill(np.nan, self.setpoint_values(readings), "inputs")

    def _good_inputs(self, nodes: Mapping[str, str], readings: Readings) -> dict[str, Value]:
        values = _values_by_name(nodes, readings, self._system.settings.inputs)
        return {name: value for name, value in values.items() if not np.isnan(value).any()}


def _values_by_name(
    nodes: Mapping[str, str], readings: Readings, layout: Layout
) -> dict[str, Value]:
    """Give each node's value the size of its name. A bad array reads as a single NaN."""
    values: dict[str, Value] = {}
    for name, node in nodes.items():
        value = readings[node].value
        size = len(layout.where(name))
        if len(value) != size and not np.isnan(value).all():
            raise DataError(f"The node of {name} has {len(value)} values, not {size}.")
        values[name] = np.resize(value, size) if size > 1 else float(value[0])
    return values
