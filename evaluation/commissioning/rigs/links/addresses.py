"""One name for a device, however a rig file spells it."""

import ipaddress
import os
import socket


def of_host(host: str, port: int) -> str:
    """A host's least IP address and the port. A name that cannot be resolved stands for itself."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        addresses = [ipaddress.ip_address(entry[4][0]) for entry in found]
    except (OSError, ValueError):
        return f"{host.casefold()}:{port}"
    return f"{min(addresses, key=lambda address: (address.version, int(address)))}:{port}"


def of_file(path: str | os.PathLike[str]) -> str:
    """The real path of a file or serial port, without symbolic links."""
    return os.path.normcase(os.path.realpath(path) if os.path.lexists(path) else path)
