"""Usage: request.py URL [HEADER=VALUE]... Posts standard input, if any, and prints the response status and body."""

import sys
from urllib.error import HTTPError
from urllib.request import Request, urlopen

url, *headers = sys.argv[1:]
request = Request(url, sys.stdin.buffer.read() or None, dict(it.split("=", 1) for it in headers))
try:
    response = urlopen(request, timeout=30)
except HTTPError as error:
    response = error
print(response.status, response.read().decode())
