"""An OPC UA server on loopback that keeps a log of its own, and can be made to misbehave."""

import socket
import threading
import time

from asyncua import sync, ua
from asyncua.common.callback import CallbackType

import pyomo_rc as rc

URI = "urn:pyomo-rc:test-plc"
FEEDS = ["feed[0]", "feed[1]"]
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
    given = {"nodes": {name: node(name) for name in (*FEEDS, "mean", "end")}, "write": True}
    given |= {"poll": 0.005, "grace": 0.05, "timeout": 30}
    return rc.OpcUaPlant(process, url, counter=node("count"), **given | options)


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "It did not happen in time."
        time.sleep(0.005)


class Plc:
    """It keeps its values through a restart, as retentive memory does.

    Attributes:
        moves: For each request that writes a feed: by name, (old, new, whether it was taken).
        refused: Tags that cannot be written.
        jams: After a request that was taken in part, refuse the other tags too.
    """

    def __init__(self, **tags):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.url = f"opc.tcp://127.0.0.1:{free.getsockname()[1]}"
        given = (TAGS | tags).items()
        self._first = {k: v if isinstance(v, ua.Variant) else ua.Variant(v) for k, v in given}
        self.moves, self.refused, self.jams, self.delay = [], set(), False, 0.0
        self.written = threading.Event()
        self.start()

    def start(self, namespaces_before=0):
        self._server = server = sync.Server()
        server.set_endpoint(self.url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        for k in range(namespaces_before):
            server.register_namespace(f"urn:other:{k}")
        self.index = server.register_namespace(URI)
        self._ids = {name: ua.NodeId(name, self.index) for name in self._first}
        for name, value in self._first.items():
            server.nodes.objects.add_variable(self._ids[name], f"1:{name}", value).set_writable()
        self._space = server.aio_obj.iserver.aspace
        for kind, act in (("PreWrite", self._before), ("PostWrite", self._after)):
            server.aio_obj.subscribe_server_callback(CallbackType[kind], act)
        server.aio_obj.subscribe_server_callback(
            CallbackType.PreRead, lambda *_: time.sleep(self.delay)
        )
        server.start()

    def stop(self):
        self._server.stop()
        for name, first in self._first.items():
            self._first[name] = ua.Variant(self[name], first.VariantType)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def _attribute(self, name, attribute):
        return self._space[self._ids[name]].attributes[ua.AttributeIds[attribute]]

    def _before(self, event, _):
        self._old = {name: self[name] for name in FEEDS}
        for name in FEEDS:
            level = ua.Variant(1 if name in self.refused else 3, ua.VariantType.Byte)
            self._attribute(name, "UserAccessLevel").value = ua.DataValue(level)

    def _after(self, event, _):
        pairs = zip(event.request_params.NodesToWrite, event.response_params, strict=True)
        move = {
            name: (self._old[name], request.Value.Value.Value, result.is_good())
            for request, result in pairs
            if event.is_external and (name := request.NodeId.Identifier) in FEEDS
        }
        if move:
            self.moves.append(move)
            if self.jams and len({taken for _, _, taken in move.values()}) == 2:
                self.refused = set(FEEDS)
            self.written.set()

    def __getitem__(self, name):
        return self._attribute(name, "Value").value.Value.Value

    def scan(self, program):
        """Set the tags that `program()` returns. No request is served in between."""

        async def run():
            for name, value in program().items():
                own = ua.Variant(value, self._first[name].VariantType)
                await self._server.aio_obj.get_node(self._ids[name]).write_value(own)

        self._server.tloop.post(run())

    def spoil(self, name):
        """Give a tag a bad status, until it is set again."""
        bad = ua.StatusCode(ua.StatusCodes.BadSensorFailure)
        self._attribute(name, "Value").value = ua.DataValue(self._first[name], bad)

    def set(self, **values):
        self.scan(lambda: values)
