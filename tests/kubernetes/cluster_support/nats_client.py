"""A minimal NATS client, for checking what the test cluster's NATS servers permit a client to do."""

import json
import socket
import ssl
import time
import uuid
from contextlib import ExitStack
from typing import Any, NamedTuple

from .cluster import Object
from .installer import Installer
from .waiting import DEFAULT_TIMEOUT


class Refused(Exception):
    """The server sent an error or closed the connection."""


class Message(NamedTuple):
    """A message that the server delivered to a subscription."""

    subject: str
    reply: str
    headers: str
    payload: bytes

    def json(self) -> Any:
        return json.loads(self.payload)


class Server:
    """One pod of the release's NATS, by default the first."""

    def __init__(self, installer: Installer, pod: Object | None = None) -> None:
        self.cluster = installer.cluster
        self.secret = installer.secret()
        self.address = (pod or installer.release.pods("nats")[0])["status"]["podIP"]

    def connect(self, inbox: str = "_INBOX", tls: bool = True, **login: str) -> "Client":
        with ExitStack() as on_failure:
            connection = self._open_connection()
            if tls:
                connection = self.start_tls(connection)
            on_failure.enter_context(connection)
            client = Client(connection, inbox, login)
            on_failure.pop_all()
        return client

    def certificate(self) -> bytes | None:
        """Returns the certificate that the server presents, in DER form."""
        with self.start_tls(self._open_connection()) as connection:
            return connection.getpeercert(binary_form=True)

    def connect_as_operator(self) -> "Client":
        return self.connect(**{"user": "operator", "pass": self.secret["operator-password"]})

    def streams(self) -> dict[str, Object]:
        """Returns the information on every JetStream stream, by name."""
        with self.connect_as_operator() as client:
            found = client.request("$JS.API.STREAM.LIST").json()["streams"]
        return {stream["config"]["name"]: stream for stream in found}

    def fill_store(self) -> None:
        """Uses up the remaining JetStream storage with a filler stream."""
        with self.connect_as_operator() as client:
            assert "error" not in client.request("$JS.API.STREAM.CREATE.ballast", {"name": "ballast"}).json()
            for size in (1_000_000, 10_000, 100, 0):
                while "error" not in client.request("ballast", bytes(size)).json():
                    pass

    def dial(self, port: int) -> socket.socket:
        return self.cluster.dial(self.address, port)

    def start_tls(self, connection: socket.socket) -> ssl.SSLSocket:
        """Upgrades a connection to TLS, trusting the release's CA."""
        context = ssl.create_default_context(cadata=self.secret["ca.crt"])
        return context.wrap_socket(connection, server_hostname=self.secret["hosts"].split(",")[0])

    def _open_connection(self) -> socket.socket:
        """Connects to the client port and reads the server's INFO line, which comes before TLS."""
        connection = self.dial(4222)
        with connection.makefile("rb", buffering=0) as greeting:
            greeting.readline()
        return connection


class Client:
    """A logged-in connection. `received` holds the messages that have been read but not yet consumed."""

    def __init__(self, connection: socket.socket, inbox: str, login: dict[str, str]) -> None:
        self.connection = connection
        self.inbox = f"{inbox}.{uuid.uuid4().hex}"
        self.received: list[Message] = []
        self._reader = connection.makefile("rb")
        self._send(f"CONNECT {json.dumps({'verbose': False, 'headers': True, 'no_responders': True, **login})}")
        self.flush()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self._reader.close()
        self.connection.close()

    def subscribe(self, subject: str) -> None:
        self._send(f"SUB {subject} {uuid.uuid4().hex}")
        self.flush()

    def send(self, subject: str, body: Any = b"", reply: str = "", header: str = "") -> None:
        """Publishes a message without checking that the server accepted it."""
        payload = body if isinstance(body, bytes) else json.dumps(body).encode()
        if header:
            head = f"NATS/1.0\r\n{header}\r\n\r\n".encode()
            self._send(f"HPUB {subject} {reply} {len(head)} {len(head) + len(payload)}", head + payload)
        else:
            self._send(f"PUB {subject} {reply} {len(payload)}", payload)

    def publish(self, subject: str, body: Any = b"", reply: str = "") -> None:
        """Publishes a message, and raises Refused if the server rejects it."""
        self.send(subject, body, reply)
        self.flush()

    def request(self, subject: str, body: Any = b"") -> Message:
        reply = f"{self.inbox}.{uuid.uuid4().hex}"
        self.subscribe(reply)
        self.received.clear()
        self.publish(subject, body, reply)
        return self.next_message()

    def next_message(self) -> Message:
        # The socket's own timeout never expires, because the server keeps sending pings.
        deadline = time.monotonic() + DEFAULT_TIMEOUT
        while not self.received:
            if time.monotonic() > deadline:
                raise TimeoutError("no message came")
            line = self._read()
            if not line or line.startswith("-ERR"):
                raise Refused(line or "the server hung up")
        return self.received.pop(0)

    def flush(self) -> None:
        """Waits until the server has processed everything sent so far. Raises Refused if it rejected any of it."""
        self._send("PING")
        errors = []
        while (line := self._read()) not in ("PONG", ""):
            if line.startswith("-ERR"):
                errors.append(line)
        if errors or not line:
            raise Refused("; ".join(errors) or "the server hung up")

    def _send(self, line: str, payload: bytes | None = None) -> None:
        self.connection.sendall(line.encode() + b"\r\n" + (b"" if payload is None else payload + b"\r\n"))

    def _read(self) -> str:
        """Reads and returns one protocol line, or "" if the connection is closed.

        Answers a PING, and appends a delivered message to `received`.
        """
        try:
            line = self._reader.readline().decode(errors="replace").strip()
        except ConnectionResetError:
            return ""
        verb, *words = line.split() or [""]
        if verb == "PING":
            self._send("PONG")
        elif verb in ("MSG", "HMSG"):
            # The words are: SUBJECT SID [REPLY] [HEADER-SIZE] TOTAL-SIZE. The body is followed by CRLF.
            total_size = int(words.pop())
            body = self._reader.read(total_size + 2)[:-2]
            header_size = int(words.pop()) if verb == "HMSG" else 0
            reply = "".join(words[2:])
            self.received.append(Message(words[0], reply, body[:header_size].decode(), body[header_size:]))
        return line
