"""A real OPC UA server on loopback, in a process that the tests can kill.

The process reads a JSON dict of new values from each line of its input, and answers with all
values. None gives a node a status that is not good.
"""

import json
import socket
import subprocess
import sys

from asyncua import sync, ua
from asyncua.crypto.permission_rules import User, UserRole

INITIAL_VALUES = {"feed": [1.0, 1.0], "mean": 9.0, "end": 9.0, "beat": 0, "cycle": 0}


class Server:
    """Controls that process. With a certificate and a key, it demands encryption and a login."""

    def __init__(self, *key_files):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.url = f"opc.tcp://127.0.0.1:{probe.getsockname()[1]}"
        self._key_files = list(map(str, key_files))
        self.start()

    def start(self):
        command = [sys.executable, __file__, self.url, *self._key_files]
        self._child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.set()

    def set(self, **values):
        """Set some nodes, and return the values of all."""
        print(json.dumps(values), file=self._child.stdin, flush=True)
        return json.loads(self._child.stdout.readline())

    def kill(self):
        self._child.kill()
        self._child.communicate()


class Accounts:
    """A user manager for asyncua, with one account."""

    def get_user(self, iserver, username=None, password=None, certificate=None):
        is_valid = (username, password) == ("operator", "s3cret-word")
        return User(role=UserRole.User) if is_valid else None


def main(url, *key_files):
    server = sync.Server()
    server.set_endpoint(url)
    policies = ua.SecurityPolicyType
    server.set_security_policy(
        [policies.Basic256Sha256_SignAndEncrypt if key_files else policies.NoSecurity]
    )
    if key_files:
        server.aio_obj.iserver.set_user_manager(Accounts())
        server.tloop.post(server.aio_obj.load_certificate(key_files[0]))
        server.tloop.post(server.aio_obj.load_private_key(key_files[1]))
    nodes = {
        k: server.nodes.objects.add_variable(f"ns=1;s={k}", f"1:{k}", v)
        for k, v in INITIAL_VALUES.items()
    }
    for name in ("feed", "beat"):
        nodes[name].set_writable()
    server.start()
    for line in sys.stdin:
        for name, value in json.loads(line).items():
            uncertain = ua.DataValue(
                ua.Variant(5.0), ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)
            )
            nodes[name].write_value(uncertain if value is None else value)
        values = {k: node.read_data_value(False).Value.Value for k, node in nodes.items()}
        print(json.dumps(values), flush=True)
    server.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
