"""A small reverse proxy on loopback."""

import http.client
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_NOT_PASSED_BACK = ("connection", "transfer-encoding", "content-length", "date", "server")


class Request(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def forward(self, port, path=None, headers=None):
        """Gives the status, headers and body that the server at `port` answers."""
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as upstream:
            sent = dict(self.headers) | (headers or {})
            upstream.request(self.command, path or self.path, self.body or None, sent)
            answer = upstream.getresponse()
            return answer.status, answer.getheaders(), answer.read()

    def answer(self):
        self.body = self.rfile.read(int(self.headers.get("content-length", 0)))
        status, headers, body = self.server.rule(self)
        self.send_response(status)
        for name, value in headers:
            if name.lower() not in _NOT_PASSED_BACK:
                self.send_header(name, value)
        is_head = self.command == "HEAD"
        self.send_header(
            "Content-Length", dict(headers).get("Content-Length", 0) if is_head else len(body)
        )
        self.end_headers()
        self.wfile.write(b"" if is_head else body)

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = answer  # noqa: N815

    def log_message(self, *_):
        pass


@contextmanager
def proxy(rule):
    """Gives its URL. `rule` takes a Request, and gives a status, headers and a body."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Request) as server:
        server.rule = rule
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def mounted(service, prefix, strips=True, headers=None):
    """A proxy that shows a service under `prefix`, and has nothing elsewhere."""

    def rule(request):
        if not f"{request.path}/".startswith(f"{prefix}/"):
            return 404, [], b"outside the sub-path"
        path = request.path.removeprefix(prefix) if strips else request.path
        return request.forward(service.settings["port"], path, headers)

    return proxy(rule)
