"""Simulates vLLM or Ollama: an HTTP server with a prefix cache. It has no Limpet-specific code."""

import json
import sys
from collections import deque
from http.server import BaseHTTPRequestHandler, HTTPServer

prompts: deque[list[str]] = deque(maxlen=100)


def common_prefix_length(tokens: list[str], earlier: list[str]) -> int:
    return max(length for length in range(len(tokens) + 1) if tokens[:length] == earlier[:length])


class Completions(BaseHTTPRequestHandler):
    """Serves GET /health and POST /v1/completions."""

    def do_GET(self) -> None:
        self.send_json(200 if self.path == "/health" else 404, {})

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path != "/v1/completions" or not isinstance(request.get("prompt"), str):
            self.send_json(400, {"error": "send a prompt to /v1/completions"})
            return
        tokens = request["prompt"].split()
        cached = max((common_prefix_length(tokens, earlier) for earlier in prompts), default=0)
        prompts.append(tokens)
        usage = {"prompt_tokens": len(tokens), "prompt_tokens_details": {"cached_tokens": cached}}
        self.send_json(200, {"choices": [{"text": f"That was {len(tokens)} words."}], "usage": usage})

    def send_json(self, status: int, body: object) -> None:
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, format: str, *arguments: object) -> None:
        """Logs nothing, because the health checks would flood the log."""


if __name__ == "__main__":
    HTTPServer(("127.0.0.1", int(sys.argv[1])), Completions).serve_forever()
