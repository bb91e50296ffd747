"""Serves emulated devices on loopback sockets or pseudo-terminals, from one thread."""

import os
import selectors
import socket
import sys
import threading
from contextlib import suppress

from qcp_protocols import InputError

from .device import EmulatedDevice

_LOOPBACK = "127.0.0.1"
_CHUNK_BYTES = 1 << 16
# A client that never reads loses the oldest bytes, as it would from a device's own buffer.
_BACKLOG_BYTES = 1 << 22
_TICK_S = 0.02


class _Port:
    """One device's end of a connection."""

    address: str

    def __init__(self, device: EmulatedDevice, selector: selectors.BaseSelector) -> None:
        self.device, self.selector, self.backlog = device, selector, bytearray()

    def pump(self) -> None:
        self.backlog += self.device.due()
        del self.backlog[:-_BACKLOG_BYTES]
        if self.device.hang_up:
            self.device.hang_up = False
            self.hang_up()
        if self.backlog:
            with suppress(BlockingIOError):
                del self.backlog[: self.write(bytes(self.backlog[:_CHUNK_BYTES]))]

    def write(self, data: bytes) -> int:
        raise NotImplementedError

    def hang_up(self) -> None:
        self.backlog.clear()

    def close(self) -> None:
        raise NotImplementedError


class _SocketPort(_Port):
    """One client at a time, like a serial server: a new connection replaces the old one."""

    def __init__(self, device: EmulatedDevice, selector: selectors.BaseSelector, port: int) -> None:
        super().__init__(device, selector)
        try:
            self._listener = socket.create_server((_LOOPBACK, port))
        except (OSError, OverflowError) as error:
            raise InputError(f"Port {port} cannot be used: {error}. Choose another with --port.") from error
        self._client: socket.socket | None = None
        self.address = f"TCPIP::{_LOOPBACK}::{self._listener.getsockname()[1]}::SOCKET"
        selector.register(self._listener, selectors.EVENT_READ, self._accept)

    def _accept(self) -> None:
        self.hang_up()
        with suppress(ConnectionError):
            self._client = self._listener.accept()[0]
            self._client.setblocking(False)
            # Only what we send goes out at once. A client that leaves Nagle's algorithm on still stalls.
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.selector.register(self._client, selectors.EVENT_READ, self._read)

    def _read(self) -> None:
        try:
            data = self._client.recv(_CHUNK_BYTES) if self._client else b""
        except BlockingIOError:
            return
        except ConnectionError:
            data = b""
        if data:
            self.device.hear(data)
        else:
            self.hang_up()

    def write(self, data: bytes) -> int:
        with suppress(ConnectionError):
            if self._client:
                return self._client.send(data)
        return len(data)

    def hang_up(self) -> None:
        super().hang_up()
        if self._client:
            self.selector.unregister(self._client)
            self._client.close()
        self._client = None

    def close(self) -> None:
        self.hang_up()
        self._listener.close()


class _TerminalPort(_Port):
    def __init__(self, device: EmulatedDevice, selector: selectors.BaseSelector) -> None:
        super().__init__(device, selector)
        self._ours = self._theirs = -1
        if sys.platform != "win32":
            import tty

            # Their end stays open here, so that ours outlives each client.
            self._ours, self._theirs = os.openpty()
            tty.setraw(self._theirs)
            os.set_blocking(self._ours, False)
            self.address = f"ASRL{os.ttyname(self._theirs)}::INSTR"
        else:
            raise InputError("Windows has no pseudo-terminals. Leave out --pty to use sockets.")
        selector.register(self._ours, selectors.EVENT_READ, self._read)

    def _read(self) -> None:
        with suppress(BlockingIOError):
            self.device.hear(os.read(self._ours, _CHUNK_BYTES))

    def write(self, data: bytes) -> int:
        if sys.platform != "win32" and (baud_rate := self.device.baud_rate):
            import termios

            if termios.tcgetattr(self._theirs)[4] != getattr(termios, f"B{baud_rate}", None):
                data = bytes(len(data))
        return os.write(self._ours, data)

    def close(self) -> None:
        os.close(self._ours)
        os.close(self._theirs)


class Server:
    """Add the devices, `start`, and in the end `close`."""

    def __init__(self) -> None:
        # epoll rounds a timeout up to a millisecond, which is a long move when time is sped up.
        self._selector = selectors.SelectSelector()
        self._ports: list[_Port] = []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="emulators", daemon=True)

    def add(self, device: EmulatedDevice, *, pty: bool = False, port: int = 0) -> str:
        """The VISA address at which the device will answer."""
        self._ports.append(_TerminalPort(device, self._selector) if pty else _SocketPort(device, self._selector, port))
        return self._ports[-1].address

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        while self._ports:
            self._ports.pop().close()

    def _serve(self) -> None:
        while not self._closing.is_set():
            waits_s = [0.0005 if port.backlog else port.device.idle_s() for port in self._ports]
            for key, _ in self._selector.select(max(min(_TICK_S, *waits_s), 0.0)):
                key.data()
            for port in self._ports:
                port.pump()
