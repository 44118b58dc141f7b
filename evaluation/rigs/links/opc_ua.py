"""A rig's nodes on an OPC UA server."""

import asyncio
import contextlib
import os
import re
from collections.abc import Coroutine
from typing import Any

import numpy as np
from asyncua import Client, ua
from asyncua.client.ua_client import UASocketState
from asyncua.crypto import security_policies, uacrypto
from asyncua.sync import ThreadLoop
from cryptography import x509

from ddpc_gym import InputError
from ddpc_gym.errors import lookup
from evaluation.rigs.links.base import PATIENCE, Link, LinkError, Reading, silence, text

_URL = re.compile(r"opc\.tcp://(?:[\w.-]+|\[[\da-fA-F:]+\]):\d{1,5}(?:/[^@]*)?")
_MODES = {"sign": ua.MessageSecurityMode.Sign, "encrypt": ua.MessageSecurityMode.SignAndEncrypt}
_POLICIES = {
    name: getattr(security_policies, f"SecurityPolicy{name}")
    for name in ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
}
_TYPES = {"Double": "f8", "Float": "f4", "SByte": "i1", "Byte": "u1", "Boolean": "?"}
_TYPES |= {
    f"{kind}{bits}": f"{kind}{bits}".lower() for kind in ("Int", "UInt") for bits in (16, 32, 64)
}
# In milliseconds. A PLC has few sessions, and a killed process leaves one open for so long.
_SESSION = 30_000
# In seconds. On a silent connection, closing the session would hold up the next attempt.
_FAREWELL = 0.3


class OpcUa(Link):
    def __init__(
        self,
        url: str,
        security: str,
        policy: str = "Basic256Sha256",
        certificate: str | None = None,
        private_key: str | None = None,
        server_certificate: str | None = None,
        user: str | None = None,
        password_env: str | None = None,
        key_password_env: str | None = None,
        heartbeat: str | None = None,
    ) -> None:
        self._url, self._security = text("url", url), security
        if not _URL.fullmatch(url):
            raise InputError("url must be as opc.tcp://host:port, with no user or password in it.")
        self._mode: Any = lookup("security", security, {"none": None} | _MODES)
        self._policy = lookup("policy", policy, _POLICIES)
        files = {"certificate": certificate, "private_key": private_key}
        files["server_certificate"] = server_certificate
        if [bool(file) for file in files.values()] != [bool(self._mode)] * len(files):
            raise InputError(f'Give all of {", ".join(files)}; or none, with security = "none".')
        self._files = [text(key, file) for key, file in files.items() if file]
        if (user is None) != (password_env is None):
            raise InputError("Give both user and password_env, or neither.")
        self._user = None if user is None else text("user", user)
        self._password = _secret("password_env", password_env)
        self._key_password = _secret("key_password_env", key_password_env)
        self._heartbeat = [] if heartbeat is None else [self.place(heartbeat)]
        self.has_heartbeat = bool(self._heartbeat)
        self._client: Client | None = None
        self._loop = ThreadLoop(timeout=None)
        self._loop.daemon = True
        silence("asyncua")

    def __str__(self) -> str:
        how = {"sign": "signed", "encrypt": "signed and encrypted"}.get(self._security)
        exposed = "; the password may travel in the clear" * bool(self._user and not how)
        return f"{self._url} ({how or 'not signed or encrypted'}{exposed})"

    @staticmethod
    def place(node: str) -> ua.NodeId:  # type: ignore[override]
        try:
            return ua.NodeId.from_string(text("node", node))
        except ua.UaError:
            raise InputError(f'{node!r} is no node id. Write it as "ns=2;s=Heater".') from None

    def open(self) -> None:
        self._loop.start()
        self._variants = self._run(self._types(self.wiring.inputs + self._heartbeat))
        self.types = [np.dtype(_TYPES[variant.name]) for variant in self._variants]
        self._beat_type = self.types.pop() if self._heartbeat else None

    def read(self) -> list[Reading]:
        return self._run(self._read(self.wiring.measured))

    def held(self) -> list[Reading]:
        return self._run(self._read(self.wiring.inputs))

    def write(self, values: list[float], beat: int | None) -> None:
        numbers = [kind.type(value).item() for kind, value in zip(self.types, values, strict=True)]
        if beat is not None and (kind := self._beat_type) is not None:
            period = 2 if kind.kind == "b" else 2 ** (8 * kind.itemsize - 1)
            numbers.append(kind.type(beat % period).item())
        if refusals := self._run(self._write(numbers)):
            raise LinkError(refusals)

    def close(self) -> None:
        if self._loop.is_alive():
            self._loop.post(self._disconnect())
            self._loop.stop()

    def _run(self, request: Coroutine[Any, Any, Any]) -> Any:
        try:
            return self._loop.post(request)
        except InputError:
            raise
        except Exception as error:  # of sockets, asyncio, status codes or ciphers
            self._loop.post(self._disconnect())
            reason = str(error) or type(error).__name__
            for secret in filter(None, (self._password, self._key_password)):
                reason = reason.replace(secret, "...")
            raise LinkError(reason) from None

    async def _connected(self) -> Client:
        if self._client is None:
            client = Client(self._url, timeout=PATIENCE / 2, watchdog_intervall=PATIENCE)
            client.name, client.session_timeout = "ddpc-gym", _SESSION
            if self._user:
                client.set_user(self._user)
                client.set_password(self._password)
            if self._mode:
                await self._secure(client)
            await _connect(client)
            self._client = client
        return self._client

    async def _secure(self, client: Client) -> None:
        own, key, server = (str(self.wiring.folder / file) for file in self._files)
        try:
            extensions = (await uacrypto.load_certificate(own)).extensions
            names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            # Servers refuse a client whose URI is not its certificate's.
            client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
            await client.set_security(
                self._policy, own, key, self._key_password or None, server, self._mode
            )
        except (OSError, ValueError, TypeError, IndexError, x509.ExtensionNotFound) as error:
            raise InputError(
                f"Cannot use the certificates or the key: {str(error).rstrip('.')}. They must be "
                ".pem or .der files, the certificate must name a URI, and a locked key needs "
                "key_password_env."
            ) from None

    async def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(client.disconnect(), _FAREWELL)
            client.disconnect_socket()

    async def _types(self, nodes: list[ua.NodeId]) -> list[ua.VariantType]:
        """A server takes a value only in the node's own type."""
        client, variants = await self._connected(), []
        for node in nodes:
            try:
                variants.append(await client.get_node(node).read_data_type_as_variant_type())
            except ua.UaStatusCodeError as error:
                raise InputError(f"Cannot use {node.to_string()}: {error}") from None
            name = variants[-1].name
            if name not in _TYPES or (name == "Boolean" and node not in self._heartbeat):
                raise InputError(f"{node.to_string()} holds a {name}. An input needs a number.")
        return variants

    async def _read(self, nodes: list[ua.NodeId]) -> list[Reading]:
        session = (await self._connected()).uaclient
        return [*map(_reading, nodes, await session.read_attributes(nodes, ua.AttributeIds.Value))]

    async def _write(self, numbers: list[Any]) -> str:
        """What was refused. The values carry no time stamps, which many PLCs refuse."""
        nodes = (self.wiring.inputs + self._heartbeat)[: len(numbers)]
        values = [
            ua.DataValue(ua.Variant(*pair)) for pair in zip(numbers, self._variants, strict=False)
        ]
        session = (await self._connected()).uaclient
        codes = zip(nodes, await session.write_attributes(nodes, values), strict=True)
        return "; ".join(f"{node.to_string()}: {c.name}" for node, c in codes if not c.is_good())


async def _connect(client: Client) -> None:
    """If the socket closes before its first message, asyncua alone would wait out its timeout."""
    connecting, was_closed = asyncio.ensure_future(client.connect()), False
    while not (await asyncio.wait([connecting], timeout=0.02))[0]:
        if was_closed:
            connecting.cancel()
            raise ConnectionError("the server closed the connection")
        socket = client.uaclient.protocol
        was_closed = socket is not None and socket.state == UASocketState.CLOSED
    connecting.result()


def _reading(node: ua.NodeId, data: ua.DataValue) -> Reading:
    """An uncertain value counts as none."""
    if data.StatusCode is not None and not data.StatusCode.is_good():
        return f"{node.to_string()}: {data.StatusCode.name}"
    value = data.Value and data.Value.Value
    return float(value) if isinstance(value, int | float) else f"{node.to_string()} holds no number"


def _secret(key: str, variable: str | None) -> str:
    """The message leaves the name out: it may be the password itself, by mistake."""
    if variable is not None and not os.environ.get(text(key, variable)):
        raise InputError(
            f"{key} must name an environment variable that holds the password. Set it."
        )
    return os.environ[variable] if variable else ""
