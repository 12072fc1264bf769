"""A tiny HTTP workload for the process driver: `python web.py [WORD...]`, on $HOST:$PORT.

GET /exit ends it with status 3, and GET /burn starts a busy loop. Every other path answers with
JSON that describes the process. Use it in a catalogue as `tests.agent.web.COMMAND`.
"""

import json
import os
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from socketserver import TCPServer

COMMAND = [sys.executable, "-I", "-S", __file__]
BURN_S = 30


def burn():
    deadline = time.monotonic() + BURN_S
    while time.monotonic() < deadline:
        pass


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        about = {"pid": os.getpid(), "argv": sys.argv[1:], "environment": dict(os.environ)}
        about["service"] = os.environ.get("EDGEMARKET_SERVICE")
        about["node"] = os.environ.get("EDGEMARKET_NODE")
        body = json.dumps(about).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
        if self.path == "/exit":
            os._exit(3)
        if self.path == "/burn":
            threading.Thread(target=burn, daemon=True).start()


class Server(HTTPServer):
    server_bind = TCPServer.server_bind  # HTTPServer's own looks up the host's name.


if __name__ == "__main__":
    Server((os.environ["HOST"], int(os.environ["PORT"])), Handler).serve_forever()
