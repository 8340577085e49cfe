"""The embedded broker's login. amqtt's own hashes each password, which a random one does not need."""

import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from amqtt.plugins.base import BaseAuthPlugin


class OnePassword(BaseAuthPlugin):  # type: ignore[misc,unused-ignore]
    @dataclass
    class Config:
        file: str

    def __init__(self, context: Any) -> None:
        super().__init__(context)
        self._password = Path(context.config.file).read_bytes()

    async def authenticate(self, *, session: Any) -> bool:
        return secrets.compare_digest((session.password or "").encode(errors="replace"), self._password)
