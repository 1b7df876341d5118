"""An OPC UA server on loopback that logs the writes that it gets, and can be made to misbehave."""

import socket
import threading
import time

from asyncua import sync, ua
from asyncua.common.callback import CallbackType

import pyomo_rc as rc

URI = "urn:pyomo-rc:test-plc"
FEEDS = ["feed[0]", "feed[1]"]
READ_ONLY, READ_WRITE = 1, 3  # the bits of a node's access level
TAGS = {
    **dict.fromkeys(FEEDS, 1.0),
    "meter": 1.0,
    "mean": 0.5,
    "end": 0.5,
    "count": ua.Variant(0, ua.VariantType.Int16),
    "auto": True,
    "target": 0.7,
    "most": 9.0,
    "status": "",
    "alarms": "",
}


def node(name):
    return f"nsu={URI};s={name}"


def connect(process, url, **options):
    """Return an `OpcUaPlant` that writes to a `Plc`, and polls it quickly."""
    defaults = {"nodes": {name: node(name) for name in (*FEEDS, "mean", "end")}, "write": True}
    defaults |= {"poll": 0.005, "grace": 0.05, "timeout": 30}
    return rc.OpcUaPlant(process, url, counter=node("count"), **defaults | options)


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "It did not happen in time."
        time.sleep(0.005)


class Plc:
    """Serves `TAGS`, and keeps their values through a restart, as retentive memory does.

    Attributes:
        moves: For each request that writes a feed: by name, (old, new, whether it was accepted).
        refused: The feeds that cannot be written.
        jams: Whether to refuse all feeds after a request that was accepted in part, so that it
            cannot be rolled back.
        delay: The seconds that each read takes.
        written: Is set whenever a client writes a feed.
    """

    def __init__(self, **tags):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.url = f"opc.tcp://127.0.0.1:{probe.getsockname()[1]}"
        self._initial = {
            name: value if isinstance(value, ua.Variant) else ua.Variant(value)
            for name, value in (TAGS | tags).items()
        }
        self.moves = []
        self.refused = set()
        self.jams = False
        self.delay = 0.0
        self.written = threading.Event()
        self.start()

    def start(self, namespaces_before=0):
        """Start serving. Other namespaces that are registered first shift the index of ours."""
        self._server = server = sync.Server()
        server.set_endpoint(self.url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        for k in range(namespaces_before):
            server.register_namespace(f"urn:other:{k}")
        self.index = server.register_namespace(URI)
        self._ids = {name: ua.NodeId(name, self.index) for name in self._initial}
        for name, value in self._initial.items():
            server.nodes.objects.add_variable(self._ids[name], f"1:{name}", value).set_writable()
        self._address_space = server.aio_obj.iserver.aspace
        for kind, callback in (("PreWrite", self._before_write), ("PostWrite", self._after_write)):
            server.aio_obj.subscribe_server_callback(CallbackType[kind], callback)
        server.aio_obj.subscribe_server_callback(
            CallbackType.PreRead, lambda *_: time.sleep(self.delay)
        )
        server.start()

    def stop(self):
        self._server.stop()
        for name, initial in self._initial.items():
            self._initial[name] = ua.Variant(self[name], initial.VariantType)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def _attribute(self, name, attribute):
        return self._address_space[self._ids[name]].attributes[ua.AttributeIds[attribute]]

    def _before_write(self, event, _):
        self._old = {name: self[name] for name in FEEDS}
        for name in FEEDS:
            access = READ_ONLY if name in self.refused else READ_WRITE
            level = ua.Variant(access, ua.VariantType.Byte)
            self._attribute(name, "UserAccessLevel").value = ua.DataValue(level)

    def _after_write(self, event, _):
        pairs = zip(event.request_params.NodesToWrite, event.response_params, strict=True)
        move = {
            name: (self._old[name], request.Value.Value.Value, result.is_good())
            for request, result in pairs
            if event.is_external and (name := request.NodeId.Identifier) in FEEDS
        }
        if move:
            self.moves.append(move)
            if self.jams and len({accepted for _, _, accepted in move.values()}) == 2:
                self.refused = set(FEEDS)
            self.written.set()

    def __getitem__(self, name):
        return self._attribute(name, "Value").value.Value.Value

    def scan(self, program):
        """Set the tags that `program()` returns. No request is served in between."""

        async def run():
            for name, value in program().items():
                variant = ua.Variant(value, self._initial[name].VariantType)
                await self._server.aio_obj.get_node(self._ids[name]).write_value(variant)

        self._server.tloop.post(run())

    def spoil(self, name):
        """Give a tag a bad status, until it is set again."""
        bad = ua.StatusCode(ua.StatusCodes.BadSensorFailure)
        self._attribute(name, "Value").value = ua.DataValue(self._initial[name], bad)

    def set(self, **values):
        self.scan(lambda: values)
