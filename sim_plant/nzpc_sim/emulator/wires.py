"""Where clients reach the emulator: a TCP port or a pseudo-terminal. Either can be pulled and returned."""

import asyncio
import os
import socket
import tty
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from pathlib import Path

from nzpc_drivers import SpecError
from nzpc_drivers.link import Link

Serve = Callable[[Link], Coroutine[None, None, None]]
MAX_CLIENTS = 32


class Wire(ABC):
    @property
    @abstractmethod
    def address(self) -> str: ...

    @abstractmethod
    async def run(self, serve: Serve, ready: Callable[[], object]) -> None:
        """Serve clients until cancelled, and then vanish."""


class Tcp(Wire):
    def __init__(self, host: str, port: int) -> None:
        self.host = host
        self.port = port

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    async def run(self, serve: Serve, ready: Callable[[], object]) -> None:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            listener = socket.create_server((self.host, self.port), family=family)
        except (OSError, TypeError, OverflowError) as error:
            raise SpecError("port", f"cannot listen on {self.address}: {error}") from error
        links: list[Link] = []
        try:
            listener.setblocking(False)
            self.port = listener.getsockname()[1]
            ready()
            async with asyncio.TaskGroup() as clients:
                while True:
                    connection, _ = await asyncio.get_running_loop().sock_accept(listener)
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    links = [link for link in links if link.is_open]
                    if len(links) < MAX_CLIENTS:
                        links.append(Link(connection, "a client"))
                        clients.create_task(serve(links[-1]))
                    else:
                        connection.close()
        finally:
            listener.close()
            for link in links:
                link.close()


class Pty(Wire):
    def __init__(self, link: Path) -> None:
        self.path = link.absolute()

    @property
    def address(self) -> str:
        return str(self.path)

    async def run(self, serve: Serve, ready: Callable[[], object]) -> None:
        while True:  # a client that never reads its replies ends one terminal, and gets a new one
            with ExitStack() as stack:
                ours, theirs = os.openpty()
                link = Link(os.fdopen(ours, "r+b", buffering=0), self.address)
                stack.callback(link.close)
                stack.callback(os.close, theirs)  # held open, or our end would fail between clients
                tty.setraw(theirs)
                self._publish(os.ttyname(theirs))
                stack.callback(self._withdraw, os.ttyname(theirs))
                ready()
                await serve(link)

    def _publish(self, terminal: str) -> None:
        try:
            if self.path.is_symlink() and self.path.readlink().parent == Path(terminal).parent:
                self.path.unlink()  # left by an emulator that was killed
            self.path.symlink_to(terminal)
        except OSError as error:
            raise SpecError("link", f"cannot create {self.path}: {error.strerror}") from error

    def _withdraw(self, terminal: str) -> None:
        if self.path.is_symlink() and self.path.readlink() == Path(terminal):
            self.path.unlink()
