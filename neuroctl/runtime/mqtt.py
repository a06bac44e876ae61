"""One agent's messages over MQTT. The client has a thread of its own, and reconnects for as long as it takes."""

import ipaddress
import os
import re
import socket
import ssl
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from neuroctl.common.errors import InputError, remark
from neuroctl.common.files import PathLike
from spiking_controller.links import MESSAGE_BYTES, topic_of

USERNAME = "NEUROCTL_MQTT_USERNAME"
PASSWORD = "NEUROCTL_MQTT_PASSWORD"
_ADDRESS = re.compile(r"(?:\[(?P<numbers>[0-9A-Fa-f:.]+)\]|(?P<name>[\w.-]+)):(?P<port>[0-9]{1,5})")
# In seconds. A broker that hangs is given up after about twice the keep-alive time.
_KEEP_ALIVE = 5
_FIRST_ANSWER = 3.0
_LONGEST_RETRY = 2
# A flood drops the oldest messages. No tick handles more than a few, so that it cannot hold up the loop.
_MOST_WAITING = 10_000
_MOST_IN_A_TICK = 1000


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: ssl.SSLContext | None

    @classmethod
    def at(cls, address: str, tls: bool | PathLike) -> "Broker":
        """`tls` is False, True for the system's authorities, or a file of those to trust."""
        found = _ADDRESS.fullmatch(str(address).strip())
        if not (found and 0 < int(found["port"]) < 65536):
            # The address is not repeated, since it may hold a password.
            raise InputError(f"broker: must be HOST:PORT, such as 127.0.0.1:1883. A password goes in {PASSWORD}")
        if os.environ.get(PASSWORD) and not os.environ.get(USERNAME):
            raise InputError(f"{PASSWORD} is set, but {USERNAME} is not; set both")
        context = None
        if tls is not False:
            try:
                context = ssl.create_default_context(cafile=None if tls is True else os.fspath(tls))
            except OSError as error:
                raise InputError(
                    f"{tls}: is no file of certificates ({error.strerror}); give one in PEM form"
                ) from None
        _client_package()
        return cls(found["numbers"] or found["name"], int(found["port"]), context)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_local(self) -> bool:
        with suppress(ValueError):
            return ipaddress.ip_address(self.host).is_loopback
        return self.host == "localhost"


def _client_package() -> Any:
    try:
        import paho.mqtt.client
    except ImportError:
        raise InputError("a broker needs paho-mqtt; install neuroctl with its `mqtt` extra") from None
    return paho.mqtt.client


def _asking_topic(name: str) -> str:
    return f"{topic_of(name)}/again"


class OverMqtt:
    """The transport of one agent. Nothing is retained, so that no value outlives its sender."""

    def __init__(self, broker: Broker, name: str, neighbors: Sequence[str], farewell: bytes) -> None:
        package = _client_package()
        self._broker = broker
        self._name = name
        self._neighbors = neighbors
        self._farewell = farewell
        self._waiting = deque[bytes](maxlen=_MOST_WAITING)
        self._asked = threading.Event()
        self._answered = threading.Event()
        self._refusal: str | None = None
        self.is_connected = False
        self._client = client = package.Client(package.CallbackAPIVersion.VERSION2)
        client.will_set(topic_of(name), farewell)
        client.reconnect_delay_set(1, _LONGEST_RETRY)
        client.connect_timeout = _FIRST_ANSWER
        client.suppress_exceptions = True  # its thread must outlive whatever a broker sends
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        if broker.tls:
            client.tls_set_context(broker.tls)
        if username := os.environ.get(USERNAME):
            client.username_pw_set(username, os.environ.get(PASSWORD))
        if os.environ.get(PASSWORD) and not (broker.tls or broker.is_local):
            remark("unencrypted", f"the password goes to {broker} unencrypted; add --tls")

    def open(self) -> None:
        """A broker that is not there yet is waited for. One that refuses this client will not change its mind."""
        broker = self._broker
        try:
            self._client.connect(broker.host, broker.port, _KEEP_ALIVE)
        except (socket.gaierror, UnicodeError):
            raise InputError(f"broker: the host {broker.host!r} is not known; check its name") from None
        except (ssl.SSLError, ConnectionResetError) as error:
            raise InputError(
                f"broker: no secure connection to {broker} ({error}); check that this port has TLS, and give its "
                "authority's certificate with --ca-file"
            ) from None
        except OSError:
            self._answered.set()
            self._client.connect_async(broker.host, broker.port, _KEEP_ALIVE)
        self._client.loop_start()
        self._answered.wait(_FIRST_ANSWER)
        if self._refusal:
            self.close()
            raise InputError(f"broker: {broker} refuses this client ({self._refusal}); check {USERNAME} and {PASSWORD}")

    def close(self) -> None:
        with suppress(RuntimeError, ValueError):  # it is not connected
            self._client.publish(topic_of(self._name), self._farewell).wait_for_publish(1.0)
        self._client.disconnect()
        # The client's thread may be in the middle of connecting, which nobody needs to wait for.
        threading.Thread(target=self._client.loop_stop, daemon=True).start()

    def _on_connect(self, client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        self._refusal = str(reason) if reason.is_failure else None
        if not reason.is_failure:
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.subscribe([(topic, 0) for topic in (_asking_topic(self._name), *map(topic_of, self._neighbors))])
            for neighbor in self._neighbors:
                client.publish(_asking_topic(neighbor))
            self.is_connected = True
            self._asked.set()
        self._answered.set()

    def _on_disconnect(self, *_: Any) -> None:
        self.is_connected = False

    def _on_message(self, _client: Any, _data: Any, message: Any) -> None:
        if message.topic == _asking_topic(self._name):
            self._asked.set()
        elif not message.retain:
            self._waiting.append(message.payload[: MESSAGE_BYTES + 1])  # enough to tell that it is too large

    def send(self, name: str, messages: Sequence[bytes], now: float) -> None:
        for message in messages if self.is_connected else ():
            self._client.publish(topic_of(name), message)

    def arrived(self, name: str, now: float) -> list[bytes]:
        return [self._waiting.popleft() for _ in range(min(len(self._waiting), _MOST_IN_A_TICK))]

    def is_asked(self, name: str) -> bool:
        asked = self._asked.is_set()
        if asked:
            self._asked.clear()
        return asked
