"""The credentials, security and connection set-up of the OPC UA link to a live plant.

`OpcUa` uses these helpers to prepare each asyncua client. Messages can be signed, or signed and
encrypted, with X.509 certificates. The server's certificate is pinned: the client talks to no
server with another one. Passwords come from environment variables, and never from the rig file.
"""

import asyncio
import os
from pathlib import Path
from typing import Any

from asyncua import Client, ua
from asyncua.client.ua_client import UASocketState
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from ddpc_gym import InputError
from evaluation.commissioning.rigs.links.base import check_text

# The keys of these two tables are the values that a rig file may give for `security` and `policy`.
SECURITY_MODES = {
    "sign": ua.MessageSecurityMode.Sign,
    "encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
SECURITY_POLICIES = {
    name: getattr(security_policies, f"SecurityPolicy{name}")
    for name in ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
}


def read_password(key: str, variable: str | None) -> str:
    """Return the password in the environment variable that the rig file's `key` names, or "".

    The error message leaves out the variable's name, which may by mistake be the password itself.
    """
    if variable is not None and not os.environ.get(check_text(key, variable)):
        raise InputError(
            f"{key} must name an environment variable that holds the password. Set it."
        )
    return os.environ[variable] if variable else ""


async def secure_client(
    client: Client, files: list[Path], key_password: str, policy: Any, mode: Any
) -> None:
    """Set up a client's signing or encryption, before it connects.

    Args:
        client: The client to set up.
        files: The client's certificate, its private key, and the server's certificate.
        key_password: The password of a locked private key, or "".
        policy: A value of `SECURITY_POLICIES`.
        mode: A value of `SECURITY_MODES`.

    Raises:
        InputError: A file cannot be used.
    """
    own, key, server = map(str, files)
    try:
        extensions = (await uacrypto.load_certificate(own)).extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        # Servers refuse a client whose URI is not its certificate's.
        client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
        await client.set_security(policy, own, key, key_password or None, server, mode)
    except (OSError, ValueError, TypeError, IndexError, x509.ExtensionNotFound) as error:
        raise InputError(
            f"Cannot use the certificates or the key: {str(error).rstrip('.')}. They must be "
            ".pem or .der files, the certificate must name a URI, and a locked key needs "
            "key_password_env."
        ) from None


async def connect_client(client: Client) -> None:
    """Connect a client, and raise `ConnectionError` promptly if the server closes the socket.

    If the socket closes before its first message, asyncua alone would wait out its timeout.
    """
    connecting, was_closed = asyncio.ensure_future(client.connect()), False
    try:
        while not (await asyncio.wait([connecting], timeout=0.02))[0]:
            if was_closed:
                raise ConnectionError("the server closed the connection")
            socket = client.uaclient.protocol
            was_closed = socket is not None and socket.state == UASocketState.CLOSED
    except BaseException:  # also if the wait is cancelled
        connecting.cancel()
        client.disconnect_socket()
        raise
    connecting.result()
