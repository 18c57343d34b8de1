"""A handler that implements the protocol of docs/handlers.md directly, without the Python helper."""

import json
import os
import socket

connection = socket.socket(socket.AF_UNIX)
connection.connect(os.environ["LIMPET_SOCKET"])


def send(**message):
    connection.sendall(json.dumps(message).encode() + b"\n")


send(type="ready", protocol=int(os.environ.get("PROTOCOL", "1")), tasks=["describe", "mumble", "refuse"])
for line in connection.makefile():
    request = json.loads(line)
    if request["type"] != "run":
        continue
    if request["task"] == "describe":
        send(type="of-a-later-version")
        send(type="result", id=request["id"], output=request)
    elif request["task"] == "mumble":
        send(type="error", id=request["id"])
    else:
        send(type="error", id=request["id"], message="not today")
