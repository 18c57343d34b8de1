"""A handler that implements the protocol of docs/handlers.md directly, without the Python helper."""

import json
import os
import socket

connection = socket.socket(socket.AF_UNIX)
connection.connect(os.environ["LIMPET_SOCKET"])


def send(**message):
    connection.sendall(json.dumps(message).encode() + b"\n")


def lengths(items):
    texts = [item["input"]["text"] for item in items if item["input"]["text"] != "drop"]
    return [{"output": [len(text), len(items)]} if text else {"error": "there is no text"} for text in texts]


send(
    type="ready",
    protocol=int(os.environ.get("PROTOCOL", "1")),
    tasks=["describe", "mumble", "refuse", "lengths"],
    batches={"lengths": {"size": int(os.environ.get("BATCH_SIZE", "8"))}},
)
for line in connection.makefile():
    request = json.loads(line)
    if request["type"] == "batch":
        send(type="results", id=request["id"], results=lengths(request["items"]))
    if request["type"] != "run":
        continue
    if request["task"] == "describe":
        send(type="of-a-later-version")
        send(type="result", id=request["id"], output=request)
    elif request["task"] == "mumble":
        send(type="error", id=request["id"])
    else:
        send(type="error", id=request["id"], message="not today")
