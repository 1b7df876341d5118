"""Start a simulated SMB as an OPC UA server on this machine, and control it.

It needs the extra: pip install ".[opcua]". Run it again, and the loop carries on from its folder.
"""

import socket
import threading

import pandas as pd
from asyncua import sync, ua

import pyomo_rc as rc
from flowsheets import smb

INPUTS, PURITIES = ["Q_I", "Q_II"], ["extract_purity", "raffinate_purity"]
SECONDS_PER_CYCLE = 0.5


def serve(url, ready, stop):
    """Run the simulated plant behind its server. Its feed differs from the model's."""
    process = smb.build(layout=(1, 1, 1, 1), feed=(0.4, 0.6))
    plant = rc.SimulatedPlant(process, start=rc.solve_css(process))
    server = sync.Server()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    first = {**process.inputs[INPUTS], **dict.fromkeys(PURITIES, 0.0), "cycle": 0, "heartbeat": 0}
    nodes = {
        k: server.nodes.objects.add_variable(f"ns=1;s={k}", f"1:{k}", v) for k, v in first.items()
    }
    for name in (*INPUTS, "heartbeat"):
        nodes[name].set_writable()
    server.start()
    ready.set()
    while not stop.wait(SECONDS_PER_CYCLE):
        outputs = plant.advance({name: nodes[name].read_value() for name in INPUTS})
        for name in PURITIES:
            nodes[name].write_value(outputs[name])
        nodes["cycle"].write_value(nodes["cycle"].read_value() + 1)
    server.stop()


with socket.create_server(("127.0.0.1", 0)) as free:  # it finds an unused port
    url = f"opc.tcp://127.0.0.1:{free.getsockname()[1]}"
model = smb.build(layout=(1, 1, 1, 1))
controller = smb.controller(model, setpoints={"extract_purity": 0.85, "raffinate_purity": 0.85})
ready, stop = threading.Event(), threading.Event()
threading.Thread(target=serve, args=(url, ready, stop)).start()
try:
    ready.wait(60)
    with rc.OpcUaPlant(
        model,
        url,
        nodes={name: f"ns=1;s={name}" for name in INPUTS + PURITIES},
        counter="ns=1;s=cycle",
        heartbeat="ns=1;s=heartbeat",
        write=True,
        poll=0.02,
        timeout=30,
    ) as plant:
        rc.run_live(plant, controller, "smb_live", cycles=20)
finally:
    stop.set()
record = pd.read_csv("smb_live/record.csv", skiprows=1, index_col="cycle")
print(record[INPUTS + PURITIES].tail())
