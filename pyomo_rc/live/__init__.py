"""Control a real plant: a loop that survives crashes, and a plant behind an OPC UA server.

| Part | Module | Job |
|---|---|---|
| The loop | `loop` | `run_live`: one step in each cycle, and resuming after a stop |
| | `folder`, `journal` | Its files |
| | `targets` | Changes of set points and limits, from the program or the operator |
| | `status_page` | The operator's page |
| The plant | `opcua` | `OpcUaPlant` and its options |
| | `polling` | The sequence of reads and writes in one cycle |
| | `connection` | The session with the server |
| | `node_map`, `operator_nodes` | Which node holds what |
| | `setpoint_writer` | Writing a move within its limits, whole or not at all |
| | `end_detection`, `cycle_counting`, `fresh_values` | When a cycle has ended, and its results |
| Both | `operating_state`, `alarm_log` | The mode, the alarms and the timing |
"""
