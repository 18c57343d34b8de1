"""A stand-in for a model server, which knows nothing of Limpet. A request's path and body choose the response."""

import json
import os
import select
import sys
import threading
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import journal

requests = Counter()
is_dying = threading.Event()


class Server(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path != "/health":
            return self.do_POST()
        is_loading = "SETUP_AWAITS" in os.environ and not journal.is_marked(os.environ["SETUP_AWAITS"])
        is_ready = not is_loading and not journal.is_marked(f"sick-{os.getpid()}")
        if journal.is_marked("busy") or is_dying.is_set() or not self.is_authorized():
            is_ready = False
        if not is_ready:
            journal.note("not-ready")
        self.answer(200 if is_ready else 503, b"")

    def do_POST(self):
        text = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = json.loads(text or "{}")
        journal.note("request", method=self.command, path=self.path, type=self.headers["Content-Type"])
        requests[self.path] += 1
        if self.path == "/crash" and not journal.is_marked("crashed"):
            journal.mark("crashed")
            os._exit(1)
        if "SETUP_AWAITS" in os.environ and not journal.is_marked(os.environ["SETUP_AWAITS"]):
            self.answer(503, b"")
        elif self.path == "/lazy" and requests[self.path] < 3:
            self.answer(503, b'{"error": {"message": "Loading model"}}')
        elif self.path == "/busy":
            journal.mark("busy")
            journal.await_mark("done")
            (journal.FOLDER / "marks/busy").unlink()
            self.answer(200, b"finished")
        elif self.path == "/die" and not journal.is_marked("died"):
            self.die(body)
        elif self.path == "/stream":
            self.stream(body)
        elif self.path == "/refuse":
            self.answer(401, f"no such key: {self.headers['Authorization']}".encode())
        elif self.path == "/nan":
            self.answer(200, json.dumps({"logprobs": [float("-inf")]}).encode())
        elif self.path == "/hang":
            # The socket becomes readable when the client closes it.
            select.select([self.connection], [], [], journal.WAIT_LIMIT)
            journal.note("hung-up")
        elif self.path == "/text":
            self.answer(200, b"x" * body["size"])
        elif "status" in body and requests[self.path] <= body.get("times", sys.maxsize):
            self.answer(body["status"], b"the server's own words", body.get("headers", {}))
        else:
            self.answer(200, json.dumps({"got": body}).encode())

    do_PUT = do_DELETE = do_POST

    def is_authorized(self):
        return "API_KEY" not in os.environ or self.headers["Authorization"] == f"Bearer {os.environ['API_KEY'].strip()}"

    def die(self, body):
        """Fails all the open requests, as vLLM does when its engine dies."""
        if requests["/die"] == body["together"]:
            journal.mark("died")
            is_dying.set()
            if body["exits"]:
                threading.Timer(0.2, os._exit, [0]).start()
        is_dying.wait(journal.WAIT_LIMIT)
        self.answer(500, b"the engine is dead")

    def stream(self, body):
        """Streams the parts in the request. The part "AWAIT" waits for a mark, and "CRASH" exits the first time."""
        self.send_response(200)
        self.send_header("Content-Type", body["type"])
        self.end_headers()
        for part in body["parts"]:
            if part == "AWAIT":
                journal.await_mark("seen")
            elif part != "CRASH":
                self.wfile.write(part.encode())
                time.sleep(0.01)
            elif not journal.is_marked("crashed"):
                journal.mark("crashed")
                os._exit(1)

    def answer(self, status, body, headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


journal.note("setup")
ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Server).serve_forever()
