"""A Bokeh server in a thread of its own, which answers this machine's own browser only."""

import asyncio
import os
import re
import secrets
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, ClassVar, Self
from weakref import WeakSet

from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado import httputil, web
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.iostream import IOStream

from ngdiag._base.checks import check_count
from ngdiag._base.errors import NgdiagError

_ADDRESS = "127.0.0.1"
# With any port, since a tunnel may give it another. A foreign name that resolves here is refused.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_TEMPLATE = """
{% block preamble %}
<meta http-equiv="Content-Security-Policy" content="default-src 'self' 'unsafe-inline' data: blob:">
<meta name="referrer" content="same-origin">
<style>body { background: white }</style>
{% endblock %}
"""


class _GuardedApplication(BokehTornado):
    def find_handler(self, request: httputil.HTTPServerRequest, **kwargs: Any) -> Any:
        host = request.headers.get("Host", "")
        # Taken out once checked, so that Bokeh's own list, which the environment sets, has no say.
        origin = request.headers.pop("Origin", f"http://{host}")
        if not _OWN_HOST.fullmatch(host) or origin != f"http://{host}":
            return self.get_handler_delegate(request, web.ErrorHandler, {"status_code": 403})
        return super().find_handler(request, **kwargs)

    def resources(self, absolute_url: Any = None) -> Resources:
        """From this server, whatever Bokeh's settings say."""
        parts: Any = ["bokeh", "bokeh-widgets"]
        return Resources("server", root_url=f"{self.prefix}/", components=parts, log_level="warn")


class _ClosingServer(HTTPServer):
    """Knows its connections, since tornado forgets those that become websockets."""

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        super().initialize(*args, **kwargs)
        self.streams: WeakSet[IOStream] = WeakSet()

    def handle_stream(self, stream: IOStream, address: tuple) -> None:
        self.streams.add(stream)
        super().handle_stream(stream, address)


class Viewer:
    """A running viewer, as `ngdiag.explore` returns it."""

    _by_port: ClassVar[dict[int, "Viewer"]] = {}

    def __init__(self, fill: Callable[[Document], object], port: int) -> None:
        check_count("port", port, 0, 65535)
        if port in self._by_port:
            self._by_port[port].close()
        try:
            self._socket = socket.create_server((_ADDRESS, int(port)))
        except OSError as error:
            raise NgdiagError(
                f"The viewer cannot listen on port {port}: {os.strerror(error.errno or 0)}. "
                "Choose another, or leave the port out to get a free one."
            ) from error
        self._socket.setblocking(False)
        self._port = self._socket.getsockname()[1]
        # Loopback is open to all users of a machine, so the path is a secret.
        secret = secrets.token_urlsafe(24)
        self.url = f"http://{_ADDRESS}:{self._port}/{secret}/"
        started: Future[Callable[[], object]] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(fill, secret, started)),
            name="ngdiag-explore",
            daemon=True,
        )
        self._thread.start()
        self._stop = started.result()
        self._by_port[self._port] = self

    async def _serve(
        self, fill: Callable[[Document], object], secret: str, started: Future
    ) -> None:
        def open_tab(document: Document) -> None:
            document.template = _TEMPLATE
            fill(document)

        try:
            application = _GuardedApplication(
                open_tab,
                prefix=secret,
                use_index=False,
                include_headers=[],  # or the page would hold the cookies of other local servers
                include_cookies=[],
            )
            http = _ClosingServer(application)
            http.add_socket(self._socket)
            server = BaseServer(IOLoop.current(), application, http)
            server.start()
        except Exception as error:
            started.set_exception(error)
            return
        loop, closing = asyncio.get_running_loop(), asyncio.Event()
        started.set_result(lambda: loop.call_soon_threadsafe(closing.set))
        await closing.wait()
        server.stop()
        for stream in list(http.streams):
            stream.close()
        await http.close_all_connections()

    def wait(self) -> None:
        """Block until the viewer is closed or Python is interrupted."""
        while self._thread.is_alive():
            self._thread.join(0.5)  # an endless wait cannot be interrupted on Windows

    def close(self) -> None:
        """Stop the server and free its port."""
        if self._by_port.get(self._port) is self:
            del self._by_port[self._port]
            self._stop()
            self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<ngdiag viewer at {self.url}>" if self._thread.is_alive() else "<closed viewer>"

    def _repr_html_(self) -> str | None:
        if not self._thread.is_alive():
            return None
        return (
            f'<iframe src="{self.url}" title="ngdiag explore" width="100%" height="720" '
            'style="border: 0"></iframe>'
            f'<a href="{self.url}" target="_blank" rel="noreferrer">Open in a tab</a>. '
            f"If Python runs on another machine, forward port {self._port} first."
        )
