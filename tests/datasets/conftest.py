import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from spatialpp.datasets import fetching


@pytest.fixture(autouse=True)
def sources(monkeypatch, tmp_path):
    """The registry, with every address moved to a closed port, so no test can reach the web."""
    with socket.create_server(("127.0.0.1", 0)) as closed:
        base = f"http://127.0.0.1:{closed.getsockname()[1]}"
    moved = {n: s._replace(address=f"{base}/{n}") for n, s in fetching.original_files().items()}
    monkeypatch.setattr(fetching, "original_files", lambda: moved)
    monkeypatch.setattr(fetching, "_PAUSES", (0.0, 0.0))
    monkeypatch.setenv("SPATIALPP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return moved


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name, server = self.path[1:], self.server
        server.requests.append(name)
        fault = server.faults.pop(0) if server.faults else None
        if isinstance(fault, int) or name not in server.files:
            self.send_error(fault or 404)
            return
        body = server.files[name]
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write({"cut": body[: len(body) // 2], "garbled": body[::-1], None: body}[fault])

    def log_message(self, *_):
        pass


class _Server(HTTPServer):
    """Serves `files`. The next requests meet the `faults`: a status, "cut" or "garbled"."""

    def __init__(self, sources):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.sources, self.files, self.requests, self.faults = sources, {}, [], []

    def offer(self, name, body):
        """Serve a file. A name that the registry knows keeps the registry's checksum."""
        address = f"http://127.0.0.1:{self.server_port}/{name}"
        new = fetching.OriginalFile(name, len(body), hashlib.sha256(body).hexdigest(), address)
        self.sources[name] = self.sources.get(name, new)._replace(address=address)
        self.files[name] = body


@pytest.fixture
def server(sources):
    with _Server(sources) as running:
        thread = threading.Thread(target=running.serve_forever, kwargs={"poll_interval": 0.01})
        thread.start()
        yield running
        running.shutdown()
        thread.join()
