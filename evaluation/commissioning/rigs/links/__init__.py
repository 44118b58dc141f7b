"""One driver (a link) for each way to reach a plant: Python, a serial line, Modbus and OPC UA.

Of `rigs`, it imports only `runtime.worker`. It knows no limits and no sample time.
"""
