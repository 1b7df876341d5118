"""A real OPC UA server on loopback, in a process that the tests can kill.

It takes a dict of values on each line of its input; None gives a node a bad status.
"""

import json
import socket
import subprocess
import sys

from asyncua import sync, ua
from asyncua.crypto.permission_rules import User, UserRole

FIRST = {"feed": [1.0, 1.0], "mean": 9.0, "end": 9.0, "beat": 0, "cycle": 0}


class Server:
    def __init__(self, *secure):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.url = f"opc.tcp://127.0.0.1:{free.getsockname()[1]}"
        self._secure = list(map(str, secure))
        self.start()

    def start(self):
        command = [sys.executable, __file__, self.url, *self._secure]
        self._child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.set()

    def set(self, **values):
        """Gives all values."""
        print(json.dumps(values), file=self._child.stdin, flush=True)
        return json.loads(self._child.stdout.readline())

    def kill(self):
        self._child.kill()
        self._child.communicate()


class Accounts:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return (
            User(role=UserRole.User)
            if (username, password) == ("operator", "s3cret-word")
            else None
        )


def main(url, *secure):
    server = sync.Server()
    server.set_endpoint(url)
    kinds = ua.SecurityPolicyType
    server.set_security_policy(
        [kinds.Basic256Sha256_SignAndEncrypt if secure else kinds.NoSecurity]
    )
    if secure:
        server.aio_obj.iserver.set_user_manager(Accounts())
        server.tloop.post(server.aio_obj.load_certificate(secure[0]))
        server.tloop.post(server.aio_obj.load_private_key(secure[1]))
    nodes = {
        k: server.nodes.objects.add_variable(f"ns=1;s={k}", f"1:{k}", v) for k, v in FIRST.items()
    }
    for name in ("feed", "beat"):
        nodes[name].set_writable()
    server.start()
    for line in sys.stdin:
        for name, value in json.loads(line).items():
            bad = ua.DataValue(
                ua.Variant(5.0), ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)
            )
            nodes[name].write_value(bad if value is None else value)
        values = {k: node.read_data_value(False).Value.Value for k, node in nodes.items()}
        print(json.dumps(values), flush=True)
    server.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
