"""The link that reads and writes a live plant's nodes on an OPC UA server, such as a PLC.

A rig file selects it with `kind = "opcua"`. Each channel is one node, and the link polls them with
the Read and Write services. The asyncua client runs on an event loop in a background thread, and
the synchronous methods wait for it with a timeout. A request that fails in transport drops the
connection, and the next one reconnects.
"""

import asyncio
import contextlib
import re
from collections.abc import Coroutine
from concurrent.futures import wait
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np
from asyncua import Client, ua
from asyncua.sync import ThreadLoop

from ddpc_gym import InputError
from ddpc_gym.errors import lookup
from evaluation.commissioning.rigs.links import addresses
from evaluation.commissioning.rigs.links.base import (
    BASE_TIMEOUT,
    NO_ANSWER,
    Link,
    LinkError,
    Reading,
    Uncertain,
    all_taken,
    check_text,
    silence_logger,
)
from evaluation.commissioning.rigs.links.opc_ua_client import (
    SECURITY_MODES,
    SECURITY_POLICIES,
    connect_client,
    read_password,
    secure_client,
)
from evaluation.commissioning.rigs.runtime.worker import POLL_INTERVAL

_URL = re.compile(r"opc\.tcp://(?:[\w.-]+|\[[\da-fA-F:]+\]):\d{1,5}(?:/[^@]*)?")
# These are the NumPy types of the OPC UA data types that can be written.
_TYPES = {"Double": "f8", "Float": "f4", "SByte": "i1", "Byte": "u1", "Boolean": "?"}
_TYPES |= {
    f"{kind}{bits}": f"{kind}{bits}".lower() for kind in ("Int", "UInt") for bits in (16, 32, 64)
}
# The server is asked to end an idle session after this many milliseconds. A PLC has few sessions,
# and a killed process leaves its own open until then.
_SESSION_TIMEOUT = 30_000
# Closing a session may take this many seconds. On a silent connection, a longer wait would hold up
# the next attempt.
_DISCONNECT_TIMEOUT = 0.3


class OpcUa(Link):
    """An OPC UA link. The parameters are the keys of the rig file's [link] table.

    `security` is "none", "sign" or "encrypt"; the last two need both certificates and the key.
    `password_env` and `key_password_env` name environment variables that hold the passwords.
    `heartbeat` is a node that gets a counter after each accepted write, or toggles if it is
    Boolean.
    """

    is_read_back = True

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
        self._url, self._security = check_text("url", url), security
        if not _URL.fullmatch(url):
            raise InputError("url must be as opc.tcp://host:port, with no user or password in it.")
        self._mode: Any = lookup("security", security, {"none": None} | SECURITY_MODES)
        self._policy = lookup("policy", policy, SECURITY_POLICIES)
        files = {"certificate": certificate, "private_key": private_key}
        files["server_certificate"] = server_certificate
        if [bool(file) for file in files.values()] != [bool(self._mode)] * len(files):
            raise InputError(f'Give all of {", ".join(files)}; or none, with security = "none".')
        self._files = [check_text(key, file) for key, file in files.items() if file]
        if (user is None) != (password_env is None):
            raise InputError("Give both user and password_env, or neither.")
        self._user = None if user is None else check_text("user", user)
        self._password = read_password("password_env", password_env)
        self._key_password = read_password("key_password_env", key_password_env)
        self._heartbeat = [] if heartbeat is None else [self.place(heartbeat)]
        self.has_heartbeat = bool(self._heartbeat)
        self._client: Client | None = None
        self._namespaces: list[str] = []
        self._loop = ThreadLoop(timeout=None)
        self._loop.daemon = True
        silence_logger("asyncua")

    def __str__(self) -> str:
        how = {"sign": "signed", "encrypt": "signed and encrypted"}.get(self._security)
        exposed = "; the password may travel in the clear" * bool(self._user and not how)
        return f"{self._url} ({how or 'not signed or encrypted'}{exposed})"

    @staticmethod
    def place(node: str) -> ua.NodeId:  # type: ignore[override]
        try:
            found = ua.NodeId.from_string(check_text("node", node))
        except ua.UaError:
            raise InputError(f'{node!r} is no node id. Write it as "ns=2;s=Heater".') from None
        if getattr(found, "ServerIndex", 0):
            raise InputError(f"{node!r} is on another server. Give that server's url instead.")
        return found

    def addresses(self, paced: bool) -> list[str]:
        url = urlsplit(self._url)
        server = addresses.of_host(url.hostname or "", url.port or 0)
        # One namespace has two spellings, by index and by URI, so it is left out.
        return [f"{server} {node.Identifier}" for node in self.wiring.inputs]

    def open(self) -> None:
        """Start the event loop, connect, and look up the data type of each node to be written."""
        self._loop.start()
        self._variants = [
            self._run(self._variant_type(n)) for n in self.wiring.inputs + self._heartbeat
        ]
        self.types = [np.dtype(_TYPES[variant.name]) for variant in self._variants]
        self._heartbeat_type = self.types.pop() if self._heartbeat else None

    def check_write_access(self) -> None:
        nodes = self.wiring.inputs + self._heartbeat
        for attribute in (ua.AttributeIds.AccessLevel, ua.AttributeIds.UserAccessLevel):
            for node, level in zip(nodes, self._run(self._read(nodes, attribute)), strict=True):
                if not isinstance(level, str) and not int(level) >> ua.AccessLevel.CurrentWrite & 1:
                    raise InputError(
                        f"{node.to_string()} is read-only for this user (BadUserAccessDenied). "
                        "Allow writing to it on the server, or give another node or user."
                    )

    def read(self) -> list[Reading]:
        return self._run(self._read(self.wiring.measured))

    def held(self) -> list[Reading]:
        return self._run(self._read(self.wiring.inputs))

    def write(self, values: dict[int, float], heartbeat: int | None) -> dict[int, Reading]:
        replies = self._run(self._write({i: self.types[i].type(v) for i, v in values.items()}))
        if (
            heartbeat is not None
            and (kind := self._heartbeat_type) is not None
            and all_taken(replies)
        ):
            period, index = 2 if kind.kind == "b" else 2 ** (8 * kind.itemsize - 1), len(self.types)
            reply = self._run(self._write({index: kind.type(heartbeat % period)}))[index]
            if isinstance(reply, str):
                raise LinkError(f"the heartbeat, {reply}")
        return replies

    def close(self) -> None:
        if self._loop.is_alive():
            self._loop.post(self._disconnect())
            self._loop.stop()

    def _run(self, request: Coroutine[Any, Any, Any]) -> Any:
        """Run a request on the event loop and wait for it, unless the link is interrupted.

        Any failure but an `InputError` disconnects, and becomes a `LinkError` without passwords.
        """
        if self.interrupted.is_set():
            request.close()
            raise LinkError(NO_ANSWER)
        assert self._loop.loop is not None
        future = asyncio.run_coroutine_threadsafe(self._with_timeout(request), self._loop.loop)
        try:
            while not wait([future], POLL_INTERVAL).done:
                if self.interrupted.is_set() and future.cancel():
                    raise TimeoutError
            return future.result()
        except InputError:
            raise
        except Exception as error:  # from sockets, asyncio, status codes or ciphers
            self._loop.post(self._disconnect())
            reason = str(error) or type(error).__name__
            reason = NO_ANSWER if isinstance(error, TimeoutError) else reason
            for secret in filter(None, (self._password, self._key_password)):
                reason = reason.replace(secret, "...")
            raise LinkError(reason) from None

    async def _with_timeout(self, request: Coroutine[Any, Any, Any]) -> Any:
        """Connect if need be, then await a request for `timeout`, which excludes the connecting."""
        with contextlib.closing(request):
            await self._ensure_client()
            return await asyncio.wait_for(request, self.timeout)

    async def _ensure_client(self) -> Client:
        """Return the connected client, and first make a new connection if there is none."""
        if self._client is None:
            # These are asyncua's own timeouts, for each step of connecting and for its watchdog.
            seconds = max(self.wiring.timeout, BASE_TIMEOUT / 2)
            client = Client(self._url, timeout=seconds, watchdog_intervall=2 * seconds)
            client.name, client.session_timeout = "ddpc-gym", _SESSION_TIMEOUT
            if self._user:
                client.set_user(self._user)
                client.set_password(self._password)
            if self._mode:
                files = [self.wiring.folder / file for file in self._files]
                await secure_client(client, files, self._key_password, self._policy, self._mode)
            await connect_client(client)
            self._client = client
            nodes = self.wiring.inputs + self.wiring.measured + self._heartbeat
            if any(map(_namespace_uri, nodes)):  # a server that restarts may number them anew
                self._namespaces = await client.get_namespace_array()
        return self._client

    def _resolve(self, node: ua.NodeId) -> ua.NodeId:
        """Return the node id with the server's namespace index in place of a namespace URI."""
        if (uri := _namespace_uri(node)) is None:
            return node
        for spelling in (uri, unquote(uri)):
            if spelling in self._namespaces:
                index: Any = self._namespaces.index(spelling)
                return ua.NodeId(node.Identifier, index, node.NodeIdType)
        raise InputError(
            f"The server has no namespace {uri}. Give one of: {', '.join(self._namespaces)}."
        )

    async def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(client.disconnect(), _DISCONNECT_TIMEOUT)
            client.disconnect_socket()

    async def _variant_type(self, node: ua.NodeId) -> ua.VariantType:
        """Look up a node's data type, which is the only one in which a server accepts a value."""
        found = (await self._ensure_client()).get_node(self._resolve(node))
        try:
            variant = await found.read_data_type_as_variant_type()
        except ua.UaStatusCodeError as error:
            raise InputError(f"Cannot use {node.to_string()}: {error}") from None
        name = variant.name
        if name not in _TYPES or (name == "Boolean" and node not in self._heartbeat):
            raise InputError(f"{node.to_string()} holds a {name}. An input needs a number.")
        return variant

    async def _read(
        self, nodes: list[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value
    ) -> list[Reading]:
        session = (await self._ensure_client()).uaclient
        values = await session.read_attributes([*map(self._resolve, nodes)], attribute)
        return [*map(_to_reading, nodes, values)]

    async def _write(self, numbers: dict[int, Any]) -> dict[int, Reading]:
        """Write NumPy numbers by their index among the inputs and the heartbeat."""
        session = (await self._ensure_client()).uaclient
        nodes = [(self.wiring.inputs + self._heartbeat)[index] for index in numbers]
        # Many servers refuse a value that comes with a status or a time stamp.
        values = [
            ua.DataValue(ua.Variant(number.item(), self._variants[index]), StatusCode=None)
            for index, number in numbers.items()
        ]
        codes = await session.write_attributes([*map(self._resolve, nodes)], values)
        return {
            index: float(numbers[index]) if code.is_good() else f"{node.to_string()}: {code.name}"
            for index, node, code in zip(numbers, nodes, codes, strict=True)
        }


def _namespace_uri(node: ua.NodeId) -> str | None:
    return getattr(node, "NamespaceUri", None)


def _to_reading(node: ua.NodeId, data: ua.DataValue) -> Reading:
    """Convert a node's value by its status: a number if good, `Uncertain`, or else the reason."""
    value, status = data.Value and data.Value.Value, data.StatusCode
    number = float(value) if isinstance(value, int | float) else None
    if status is None or status.is_good():
        return f"{node.to_string()} holds no number" if number is None else number
    reason = f"{node.to_string()}: {status.name}"
    return reason if number is None or status.is_bad() else Uncertain.of(number, reason)
