"""A handler that implements the protocol of docs/handlers.md directly, without the Python helper."""

import json
import os
import socket

connection = socket.socket(socket.AF_UNIX)
connection.connect(os.environ["LIMPET_SOCKET"])
lines = connection.makefile()


def send(**message):
    connection.sendall(json.dumps(message).encode() + b"\n")


def answer(request):
    """Answers a batch. An item's text can ask for a mistake."""
    items = request["items"]
    texts = [item["input"]["text"] for item in items]
    if "shout" in texts:
        send(type="emit", id=items[texts.index("shout")]["id"], name="not a name", data=None)
        send(type="error", id=request["id"], message="too loud")
    elif "stall" in texts:
        assert json.loads(next(lines))["type"] == "cancel"
        send(type="results", id=request["id"], results=[{"error": "cancelled"}] * len(items))
    elif "bare" in texts:
        send(type="results", id=request["id"], results=[{"score": 1}] * len(items))
    elif "reverse" in texts:
        send(type="results", id=request["id"], results=[{"id": item["id"], "output": 1} for item in items[::-1]])
    else:
        send(type="results", id=request["id"], results=lengths(items))


def lengths(items):
    texts = [item["input"]["text"] for item in items if item["input"]["text"] != "drop"]
    return [{"output": [len(text), len(items)]} if text else {"error": "there is no text"} for text in texts]


send(
    type="ready",
    protocol=int(os.environ.get("PROTOCOL", "1")),
    tasks=["describe", "mumble", "refuse", "lengths"],
    batches={os.environ.get("BATCH_TASK", "lengths"): {"size": int(os.environ.get("BATCH_SIZE", "8"))}},
)
for line in lines:
    request = json.loads(line)
    if request["type"] == "batch":
        answer(request)
    if request["type"] != "run":
        continue
    if request["task"] == "describe":
        send(type="of-a-later-version")
        send(type="result", id=request["id"], output=request)
    elif request["task"] == "mumble":
        send(type="error", id=request["id"])
    else:
        send(type="error", id=request["id"], message="not today")
