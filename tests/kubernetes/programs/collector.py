"""A stand-in for an OpenTelemetry collector. It writes each export as a line of /witness/exports.

It requires a bearer token, and answers every other request with 503, so each export must be retried.
"""

import itertools
import json
from http.server import BaseHTTPRequestHandler, HTTPServer

is_available = itertools.cycle([False, True])


class Collector(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(self.store(body))
        self.end_headers()

    def store(self, body):
        """Stores an export if it is acceptable, and returns the response's status code."""
        if (self.path, self.headers["Content-Type"]) != ("/v1/traces", "application/json"):
            return 404
        if self.headers["Authorization"] != "Bearer abc":
            return 401
        if not next(is_available):
            return 503
        with open("/witness/exports", "a") as exports:
            exports.write(json.dumps(json.loads(body)) + "\n")
        return 200


HTTPServer(("", 4318), Collector).serve_forever()
