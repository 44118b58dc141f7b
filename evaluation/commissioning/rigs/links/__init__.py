"""One adapter for each way to reach a rig: Python, a serial line, Modbus and OPC UA.

It imports nothing else of `rigs`, and knows no limits and no sample time.
"""
