"""`OpcUaPlant`, a real plant behind an OPC UA server.

This module checks the options and assembles the parts. `polling` runs the cycles.
"""

import math
from collections.abc import Mapping

from pyomo_rc.errors import DataError, ModelError, warn
from pyomo_rc.live.connection import ConnectionLostError, Credentials
from pyomo_rc.live.node_map import NodeMap
from pyomo_rc.live.operating_state import OperatingState
from pyomo_rc.live.operator_nodes import OperatorNodes
from pyomo_rc.live.polling import CyclePoller, PollingOptions
from pyomo_rc.live.setpoint_writer import SetpointWriter
from pyomo_rc.modeling.layout import Value, Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.storage import FilePath


class OpcUaPlant:
    """A `Plant` for `run_live`, behind an OPC UA server. It only reads, unless `write` is on.

    The server's `counter` must change when a cycle has ended, and that cycle's outputs must be
    there by then, or within `grace`. A value counts only if its status is good and its timestamp is
    new. After a lost connection, the plant connects again and waits for the next end of a cycle.

    It connects as it is created. Use it in a `with` statement, or call `close`.

    Args:
        process: The model. It gives the names, and the limits that no write passes.
        url: The server's endpoint, such as "opc.tcp://host:4840".
        nodes: Node ids such as "ns=2;s=Purity" or "nsu=urn:plc;s=Purity", by input and output name.
            The node of an input is its set point. Values are in the model's units. An array is one
            node, or has a node for each entry, such as "Q_I[0]".
        counter: The node of the cycle counter. It may wrap, or count positions.
        readback: The nodes of the inputs' meters, by input. Only the estimator uses them.
        write: Whether to write the inputs. By default they are only advice.
        bounds: (lower, upper) for the writes, by input. The default is the model's bounds.
        heartbeat: A node that counts up each second, while `write` is on and the loop is waiting.
        user: The name of the account. The default is an anonymous session.
        password: The password of the account.
        certificate: The file of this client's certificate. Together with `private_key` and
            `server_certificate`, it turns on signing and encryption (Basic256Sha256).
        private_key: The file of this client's private key.
        key_password: The password of that key, if it has one.
        server_certificate: The file of the server's certificate.
        poll: The seconds between two reads.
        grace: The seconds by which a cycle's outputs may follow the change of the counter.
        timeout: The seconds that `advance` waits for a cycle to end. The default is no limit.
        auto: A node by which the operator allows writing (true) or takes over (false). By default
            `write` alone decides.
        setpoints: Nodes from which the controller takes its set points, by output.
        limits: Nodes (lower, upper) from which it takes its limits, by output. A side without a
            node is None.
        status: A node that gets the loop's status, while `write` is on.
        alarms: A node that gets all alarms, or nodes by the name of an alarm, while `write` is on.
        take_unchanged: Accept a good value even if its timestamp is old. A server that stamps only
            changes needs this, or a result that repeats would be missing.

    Attributes:
        cycle: The number of the last cycle that `advance` returned, or None before the first. It
            keeps rising when the server's counter wraps or is reset.
        counter: The value of the server's counter at the end of that cycle.
        applied: The inputs' set points at that time, by name.
        metered: What their meters read at that time, by name.

    Raises:
        ModelError: If an option is invalid, a name is not the model's, a written node serves two
            purposes, or the extra "opcua" is not installed.
        DataError: If the server does not answer, refuses the login, or lacks a node, or if the
            certificates cannot be read.

    Warns:
        ResultWarning: If there is a password but no certificate, before the password is sent.
    """

    def __init__(
        self,
        process: Process,
        url: str,
        *,
        nodes: Mapping[str, str],
        counter: str,
        readback: Mapping[str, str] | None = None,
        write: bool = False,
        bounds: Values = None,
        heartbeat: str | None = None,
        user: str | None = None,
        password: str | None = None,
        certificate: FilePath | None = None,
        private_key: FilePath | None = None,
        key_password: str | None = None,
        server_certificate: FilePath | None = None,
        poll: float = 0.2,
        grace: float = 1.0,
        timeout: float | None = None,
        auto: str | None = None,
        setpoints: Mapping[str, str] | None = None,
        limits: Mapping[str, tuple[str | None, str | None]] | None = None,
        status: str | None = None,
        alarms: str | Mapping[str, str] | None = None,
        take_unchanged: bool = False,
    ) -> None:
        system = system_of(process)
        # The URL appears in logs and messages, so it must not hold an account.
        if not (isinstance(url, str) and url.startswith("opc.tcp://")) or "@" in url:
            raise ModelError(
                "url must be like 'opc.tcp://host:4840'. Pass user= and password= apart."
            )
        if not (
            isinstance(write, bool) and poll > 0 and grace >= 0 and (timeout is None or timeout > 0)
        ):
            raise ModelError("write must be True or False, and poll, grace and timeout positive.")
        node_map = NodeMap(system, nodes, counter, readback)
        writer = SetpointWriter(system, node_map.setpoints, bounds)
        operator = OperatorNodes(
            system.readout.layout,
            write=write,
            auto=auto,
            setpoints=setpoints,
            limits=limits,
            heartbeat=heartbeat,
            status=status,
            alarms=alarms,
        )
        node_map.check_wiring(operator, writes_inputs=write)
        self._options = PollingOptions(
            url=url,
            credentials=Credentials(
                user, password, certificate, private_key, key_password, server_certificate
            ),
            write=write,
            poll=poll,
            grace=grace,
            timeout=timeout or math.inf,
            take_unchanged=take_unchanged,
        )
        if password and certificate is None:
            warn(
                f"Without certificates, the password may travel to {url} in the clear. Pass "
                "certificate=, private_key= and server_certificate=."
            )

        self.cycle: int | None = None
        self.counter: int | None = None
        self.applied: dict[str, Value] = {}
        self.metered: dict[str, Value] = {}
        self._poller = CyclePoller(self._options, node_map, operator, writer, report=self)
        try:
            self._poller.connect()
        except ConnectionLostError as error:
            raise DataError(str(error)) from None

    def advance(self, inputs: Values) -> dict[str, Value]:
        """Write the inputs if `write` is on and the mode is auto, and wait until a cycle ends.

        In `run_live`, a hard limit and a refused write raise alarms instead of exceptions.

        Args:
            inputs: The new set points, by input name.

        Returns:
            The cycle's outputs by name. A value that is stale or not good is left out, or is NaN.

        Raises:
            ModelError: If an input has no node, or is beyond a hard limit. Nothing is written then.
            DataError: If the server refuses a part of the move, in which case the rest is rolled
                back; if a node has the wrong type or size; or if no cycle ends within `timeout`.
        """
        return self._poller.advance(inputs)

    def close(self) -> None:
        """End the session. A later call of `advance` opens a new one."""
        self._poller.disconnect()

    def __enter__(self) -> "OpcUaPlant":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        action = "writes" if self._options.write else "advises"
        return f"<OpcUaPlant: {self._options.url}; {action}>"


def share_state(plant: object, state: OperatingState | None) -> None:
    """Lend a loop's state to its plant, or take it back with None. Only an `OpcUaPlant` uses it."""
    if isinstance(plant, OpcUaPlant):
        plant._poller.use_state(state)  # noqa: SLF001
