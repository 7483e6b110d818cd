"""A TCP relay on loopback, which a test can cut."""

import contextlib
import socket
import threading

from tests.streaming.servers import free_port


class Link(contextlib.AbstractContextManager):
    def __init__(self, target_port):
        self._target, self._is_cut, self._sockets = ("127.0.0.1", target_port), False, []
        self._listener = socket.create_server(("127.0.0.1", free_port()))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __exit__(self, *_):
        _hang_up(self._listener, *self._sockets)

    @contextlib.contextmanager
    def cut(self):
        """Open connections break, and new ones are dropped at once."""
        self._is_cut = True
        _hang_up(*self._sockets)
        try:
            yield
        finally:
            self._is_cut = False

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, server = self._listener.accept()[0], socket.socket()
                self._sockets += [client, server]
                if self._is_cut or server.connect_ex(self._target):
                    _hang_up(client, server)
                    continue
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=_relay, args=ends, daemon=True).start()


def _relay(source, target):
    with contextlib.suppress(OSError):
        while data := source.recv(2**16):
            target.sendall(data)
    _hang_up(source, target)


def _hang_up(*sockets):
    for each in sockets:
        with contextlib.suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()
