"""A heater that speaks lines, and serial-to-Ethernet boxes to put it behind."""

import os
import shutil
import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

import pytest


class Heater:
    """`Q value` gets no reply, `Q?` gives the value, and `T` a temperature."""

    def __init__(self):
        self.power = 0.0

    def __call__(self, command):
        if command.startswith("Q "):
            self.power = float(command[2:])
        return {"Q?": f"{self.power}\n", "T": "21.5\n"}.get(command)


class Box:
    """Serves one client, and needs `frees_in` seconds after it. Another is told `busy` and turned away."""

    def __init__(self, answer, *, stream=False, frees_in=0.03, busy=b"Port already in use\r\n", once=False):
        self.taken, self.connections, self.dead = threading.Lock(), 0, 0  # the first `dead` are half-open
        self._answer, self._stream, self._frees_in, self._busy = answer, stream, frees_in, busy
        self._once = once  # it closes after each command
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *exception):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._admit, args=self._listener.accept()[:1], daemon=True).start()

    def _admit(self, client):
        if not self.taken.acquire(blocking=False):
            with client, suppress(OSError):
                client.sendall(self._busy)
            return
        self.connections += 1
        with client, suppress(OSError):
            self._serve(client, self.connections)
        time.sleep(self._frees_in)
        self.taken.release()

    def _serve(self, client, number):
        client.settimeout(0.01)
        rest = b""
        while True:
            if self._stream and number > self.dead:
                client.sendall(b"21.5\n")
            with suppress(TimeoutError):
                if not (data := client.recv(256)):
                    return
                *lines, rest = (rest + data).split(b"\n")
                for line in lines if number > self.dead else ():
                    client.sendall((self._answer(line.decode()) or "").encode())
                if self._once:
                    return


@contextmanager
def ser2net(terminal, folder):
    """The real one, on a loopback port."""
    program = shutil.which("ser2net", path=f"{os.environ['PATH']}:/usr/sbin")
    if program is None:
        pytest.skip("ser2net is not installed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (folder / "ser2net.yaml").write_text(
        f"connection: &box\n  accepter: tcp,127.0.0.1,{port}\n"
        f"  connector: serialdev,{terminal},115200n81,local\n"
    )
    with subprocess.Popen([program, "-n", "-u", "-c", folder / "ser2net.yaml"]) as process:
        try:
            yield f"socket://127.0.0.1:{port}"
        finally:
            process.kill()
