"""Canonical names for devices, however a rig file spells them.

The links use these names for the inter-process locks that keep two commands from driving the same
plant. "localhost" and "127.0.0.1" must give one name, and so must a serial port and a symbolic link
to it.
"""

import ipaddress
import os
import socket


def of_host(host: str, port: int) -> str:
    """Return "address:port" with the host's lowest IP address, preferring IPv4.

    A host name that cannot be resolved is used as it is, in lower case.
    """
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        addresses = [ipaddress.ip_address(entry[4][0]) for entry in found]
    except (OSError, ValueError):
        return f"{host.casefold()}:{port}"
    return f"{min(addresses, key=lambda address: (address.version, int(address)))}:{port}"


def of_file(path: str | os.PathLike[str]) -> str:
    """Return the real path of a file or serial port, with symbolic links resolved."""
    return os.path.normcase(os.path.realpath(path) if os.path.lexists(path) else path)
