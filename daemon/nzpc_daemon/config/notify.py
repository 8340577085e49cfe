"""The keys of `[notify]`."""

from typing import Literal, get_args

from pydantic import Field, field_validator

from nzpc_daemon.config.table import Table

Occasion = Literal["trip", "violation", "probe", "owed", "program"]


class NotifyTable(Table):
    command: list[str] = Field(min_length=1)
    on: list[Occasion] = Field(default_factory=lambda: list(get_args(Occasion)))
    timeout: float = Field(default=30.0, gt=0, le=3600)
    min_interval: float = Field(default=60.0, ge=0, le=1e9)  # seconds between two of one kind

    @field_validator("command", mode="before")
    @classmethod
    def _words(cls, given: object) -> object:
        if isinstance(given, str):
            raise ValueError(
                'must be a list of words, such as ["mail", "-s", "oven", "me"]; no shell reads it'
            )
        if isinstance(given, list) and (given[:1] == [""] or any("\0" in str(word) for word in given)):
            raise ValueError("must begin with a program's name, and hold no NUL character")
        return given
