"""A stand-in for Confluent's schema registry: the two requests that a producer and a reader need.

Confluent's own client makes both of them in the tests, which holds the stand-in to the real interface.
"""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["schema"]
        number = self.server.schemas.setdefault(schema, len(self.server.schemas) + 1)
        self._answer(200, {"id": number, "schema": schema})

    def do_GET(self):
        found = {f"/schemas/ids/{number}": schema for schema, number in self.server.schemas.items()}
        if not self.server.is_denying and (schema := found.get(self.path.partition("?")[0])):
            self._answer(200, {"schema": schema})
        else:
            self._answer(404, {"error_code": 40403, "message": "Schema not found"})

    def _answer(self, status, content):
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())

    def log_message(self, *_):
        """Nothing is logged."""


@contextlib.contextmanager
def registry():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.schemas, server.is_denying = {}, False
        threading.Thread(target=server.serve_forever, daemon=True).start()
        server.address = f"http://127.0.0.1:{server.server_port}"
        yield server
        server.shutdown()
