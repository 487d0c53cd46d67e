"""One connection to a broker, in MQTT 5 or 3.1.1, that reports the broker's answer to each packet.

paho-mqtt speaks the protocol, and the event loop drives its socket. Section numbers are those of
the OASIS MQTT 5.0 standard.
"""

import asyncio
import logging
import secrets
import ssl
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

from recorder.config.sections.mqtt import MqttSettings
from recorder.outputs.mqtt.tls import lenient_context, remedy, tls_context

log = logging.getLogger(__name__)

V5, V311 = MQTTProtocolVersion.MQTTv5, MQTTProtocolVersion.MQTTv311

_TIMEOUT_S, _KEEPALIVE_S = 5.0, 20
# Reason codes (2.4).
_UNSUPPORTED_VERSION, _BAD_CLIENT_ID, _NO_RETAIN, _NO_SUCH_QOS = 0x84, 0x85, 0x9A, 0x9B
#: Unspecified error, malformed packet and protocol error: a broker may mean the version by them.
_UNCLEAR = (0x80, 0x81, 0x82)


class NoConnectionError(Exception):
    """The connection could not be made, or has ended. `code` is the broker's reason, if any."""

    def __init__(self, text: str, code: int | None = None) -> None:
        super().__init__(text)
        self.code = code


class RefusedError(Exception):
    """The broker does not take this message or subscription."""


@dataclass(frozen=True)
class Limits:
    """What a broker states in its CONNACK (3.2.2.3). One of 3.1.1 states nothing."""

    qos: int = 1
    retain: bool = True
    packet_bytes: int = 2**28


def packet_bytes(topic: str, payload: bytes, qos: int) -> int:
    """Return the size of an MQTT 5 PUBLISH without properties (3.3)."""
    remaining = 2 + len(topic.encode()) + (2 if qos else 0) + 1 + len(payload)
    return 1 + (remaining.bit_length() + 6) // 7 + remaining


class Connection:
    """Sends one packet at a time, so an answer or a disconnection belongs to a known message."""

    def __init__(self, client: Client, on_message: Callable[[MQTTMessage], None]) -> None:
        self.version = client.protocol
        self.limits = Limits()
        self._client = client
        self._loop = asyncio.get_running_loop()
        #: Done, with the reason, once the connection has ended.
        self.ended: asyncio.Future[NoConnectionError] = self._loop.create_future()
        self._answer: asyncio.Future[ReasonCode] = self._loop.create_future()
        self._socket: Any = None
        client.on_connect = self._on_connack
        client.on_publish = lambda _c, _u, _mid, reason, _p: self._answered(reason)
        client.on_subscribe = lambda _c, _u, _mid, reasons, _p: self._answered(reasons[0])
        client.on_message = lambda _c, _u, message: on_message(message)
        client.on_disconnect = self._on_disconnect

    async def open(self, host: str, port: int) -> None:
        """Raise OSError if the broker cannot be reached, and NoConnectionError if it says no."""
        client = self._client
        client.on_socket_register_write = lambda *_: None  # or it would write from the thread
        await asyncio.to_thread(client.connect, host, port, _KEEPALIVE_S)
        self._socket = client.socket()
        client.on_socket_close = lambda *_: self._unwatch()
        client.on_socket_register_write = lambda *_: self._watch_for_writing(True)
        client.on_socket_unregister_write = lambda *_: self._watch_for_writing(False)
        self._loop.add_reader(self._socket, self._step, self._read)
        self._watch_for_writing(True)
        self._keep_alive()
        try:
            if (reason := await self._wait_for_answer()).is_failure:
                hint = ": set `client_id`" if reason.value == _BAD_CLIENT_ID else ""
                raise NoConnectionError(f"{reason}{hint}", reason.value)
        except BaseException:
            self.abort()
            raise

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        limits = self.limits
        if packet_bytes(topic, payload, limits.qos) > limits.packet_bytes:
            raise RefusedError(f"it takes no packet over {limits.packet_bytes} bytes")
        await self._request(
            lambda: self._client.publish(topic, payload, limits.qos, retain and limits.retain)
        )

    async def subscribe(self, topic: str) -> None:
        await self._request(lambda: self._client.subscribe(topic, self.limits.qos))

    async def disconnect(self) -> None:
        """End the connection in good order, so that the broker drops the last will."""
        self._client.disconnect()
        try:
            await asyncio.wait([self.ended], timeout=_TIMEOUT_S)
        finally:
            self.abort()

    def abort(self, why: str = "the connection is closed", code: int | None = None) -> None:
        if (sock := self._socket) is not None:
            self._unwatch()
            sock.close()
        if not self.ended.done():
            self.ended.set_result(NoConnectionError(why, code))

    async def _request(self, send: Callable[[], object]) -> None:
        if self.ended.done():
            raise self.ended.result()
        self._answer = self._loop.create_future()
        send()
        if (reason := await self._wait_for_answer()).is_failure:
            raise RefusedError(str(reason))

    async def _wait_for_answer(self) -> ReasonCode:
        either: list[asyncio.Future[Any]] = [self._answer, self.ended]
        await asyncio.wait(either, timeout=_TIMEOUT_S, return_when=asyncio.FIRST_COMPLETED)
        if self._answer.done():
            return self._answer.result()
        self.abort(f"no answer in {_TIMEOUT_S:g} s")
        raise self.ended.result()

    def _answered(self, reason: ReasonCode) -> None:
        if not self._answer.done():
            self._answer.set_result(reason)

    def _on_connack(self, _c: Client, _u: Any, _f: Any, reason: ReasonCode, stated: Any) -> None:
        self.limits = Limits(
            min(getattr(stated, "MaximumQoS", 1), 1),
            bool(getattr(stated, "RetainAvailable", True)),
            getattr(stated, "MaximumPacketSize", Limits.packet_bytes),
        )
        self._answered(reason)

    def _on_disconnect(self, _c: Client, _u: Any, flags: Any, reason: ReasonCode, _p: Any) -> None:
        if flags.is_disconnect_packet_from_server and reason.is_failure:
            self.abort(str(reason), reason.value)
        else:
            self.abort()

    def _step(self, work: Callable[[], object]) -> None:
        try:
            work()
        except Exception as error:  # paho raises many kinds at a packet that breaks the standard
            self.abort(f"the broker's answer cannot be read: {error}")

    def _read(self) -> None:
        self._client.loop_read()
        # TLS may hold decrypted bytes, of which the socket's state says nothing.
        while isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
            self._client.loop_read()

    def _keep_alive(self) -> None:
        if not self.ended.done():
            self._step(self._client.loop_misc)
            self._loop.call_later(1.0, self._keep_alive)

    def _watch_for_writing(self, wanted: bool) -> None:
        if self._socket is not None and wanted:
            self._loop.add_writer(self._socket, self._step, self._client.loop_write)
        elif self._socket is not None:
            self._loop.remove_writer(self._socket)

    def _unwatch(self) -> None:
        if self._socket is not None:
            self._loop.remove_writer(self._socket)
            self._loop.remove_reader(self._socket)
        self._socket = None


class Connector:
    """Makes connections, each in the best way that the broker allows."""

    def __init__(
        self,
        settings: MqttSettings,
        will: tuple[str, bytes] | None,
        on_message: Callable[[MQTTMessage], None],
    ) -> None:
        self._settings, self._will, self._on_message = settings, will, on_message
        self._tls, self._lenient_tls = tls_context(settings), lenient_context(settings)
        # Every broker must take 23 letters and digits (3.1.3.1). It is random, because two
        # recorders may have been given the same names, and equal ids disconnect each other.
        self._client_id = settings.client_id or f"recorder{secrets.token_hex(8)[:15]}"

    async def connect(self) -> Connection:
        """Return a connection in MQTT 5 if the broker has it, and else in 3.1.1."""
        try:
            return await self._negotiate()
        except ssl.SSLCertVerificationError as error:
            why = f"{error.reason}: {error.verify_message.rstrip('.')}. {remedy(error)}"
            raise NoConnectionError(why) from None
        except OSError as error:
            raise NoConnectionError(str(error)) from None

    async def _negotiate(self) -> Connection:
        # Some older brokers just hang up on MQTT 5, but so does a proxy while its broker starts.
        # So 5 is tried once more after 3.1.1 has shown that the broker is there.
        for confirmed in (False, True):
            try:
                return await self._with_allowed_will()
            except NoConnectionError as error:
                if error.code not in (None, _UNSUPPORTED_VERSION, *_UNCLEAR):
                    raise
                if confirmed or error.code == _UNSUPPORTED_VERSION:
                    break
            await (await self._with_allowed_tls(V311, Limits())).disconnect()
        return await self._with_allowed_tls(V311, Limits())

    async def _with_allowed_will(self) -> Connection:
        will = Limits()
        while True:
            try:
                return await self._with_allowed_tls(V5, will)
            except NoConnectionError as error:
                if error.code == _NO_RETAIN and will.retain:
                    will = replace(will, retain=False)
                elif error.code == _NO_SUCH_QOS and will.qos:
                    will = replace(will, qos=0)
                else:
                    raise

    async def _with_allowed_tls(self, version: MQTTProtocolVersion, will: Limits) -> Connection:
        try:
            return await self._open(version, will, self._tls)
        except ssl.SSLCertVerificationError as error:
            if self._lenient_tls is None:
                raise
            flaw = error.verify_message
        connection = await self._open(version, will, self._lenient_tls)
        self._tls, self._lenient_tls = self._lenient_tls, None
        log.warning(
            "mqtt: the broker's certificates do not follow RFC 5280 in form (%s). They are "
            "accepted, because the signature by `ca_file`, the dates and the name are right. To "
            "end this warning, make them anew with the keyUsage and key identifier extensions.",
            flaw,
        )
        return connection

    async def _open(
        self, version: MQTTProtocolVersion, will: Limits, tls: ssl.SSLContext | None
    ) -> Connection:
        client = Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=version,
            reconnect_on_failure=False,
        )
        client.username_pw_set(*self._settings.login)
        if self._will:
            client.will_set(*self._will, will.qos, will.retain)
        if tls:
            client.tls_set_context(tls)
        connection = Connection(client, self._on_message)
        await connection.open(self._settings.host, self._settings.port)
        return connection
