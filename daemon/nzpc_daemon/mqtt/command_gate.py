"""Decides which messages on the `command` topic reach the loop, and answers them all. No I/O."""

import json
import re
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from typing import Any, NoReturn

from pydantic import ValidationError

from nzpc_daemon.config.problems import keys_of, suggest
from nzpc_daemon.core.commands import Command, Inbox

MAX_BYTES = 4096
REMEMBERED_IDS = 1000
COMMANDS_PER_SECOND = 50

OFF = "commands are off; set commands = true under [mqtt] in the rig's config"
BUSY = "too many commands at once; send it again later"
RETAINED = "a retained command is never applied; clear it from the broker, and send it without retain"

_ID = re.compile(rb'"id"\s*:\s*("(?:[^"\\]|\\.){1,768}"|-?\d{1,18}(?=\s*[,}]))')

Reply = dict[str, Any]


class Allowance:
    """Grants `burst` at once, and `rate` a second in the long run."""

    def __init__(self, rate: float, burst: int) -> None:
        self._rate, self._burst = rate, burst
        self._left, self._when = float(burst), time.monotonic()

    def take(self) -> bool:
        now = time.monotonic()
        self._left, self._when = min(self._burst, self._left + (now - self._when) * self._rate), now
        granted = self._left >= 1
        self._left -= granted
        return granted


class CommandGate:
    """For one thread. Without an `inbox`, commands are off. `report` is told of each refusal."""

    def __init__(self, inbox: Inbox | None, report: Callable[[str, Reply], None]) -> None:
        self.replies: deque[Reply] = deque(maxlen=1000)
        self._inbox, self._report = inbox, report
        self._seen: OrderedDict[str, tuple[int, Reply | None]] = OrderedDict()  # id → content's hash, reply
        self._commands = Allowance(COMMANDS_PER_SECOND, COMMANDS_PER_SECOND)
        self._reports, self._unreported = Allowance(1, 30), 0

    def take(self, payload: bytes) -> None:
        if self._inbox is None:
            return self.refuse(payload, OFF)
        try:
            command = parse(payload)
        except ValueError as error:
            return self.refuse(payload, str(error))
        content = hash(json.dumps(command.model_dump(mode="json", exclude_unset=True), sort_keys=True))
        if command.id in self._seen:
            first, reply = self._seen[command.id]
            if content != first:
                self.refuse(payload, "this id was used for another command; give each command a new id")
            elif reply:  # otherwise the first is still waiting, and its reply serves both
                self.replies.append(reply)
        elif self._commands.take() and self._inbox.put(command):
            self._seen[command.id] = content, None
            if len(self._seen) > REMEMBERED_IDS:
                self._seen.popitem(last=False)
        else:
            self.refuse(payload, BUSY)
        return None

    def answer(self, command_id: str, error: str | None) -> None:
        """The loop has applied or rejected a command."""
        reply = _reply(command_id, error)
        self.replies.append(reply)
        if command_id in self._seen:
            self._seen[command_id] = self._seen[command_id][0], reply

    def refuse(self, payload: bytes, error: str) -> None:
        reply = _reply(_find_id(payload), error)
        self.replies.append(reply)
        if self._reports.take():
            name = "a command" if reply["id"] is None else f"command {reply['id']}"
            self._report(f"{name} was refused: {error}", reply)
        else:
            self._unreported += 1

    def report_the_rest(self) -> None:
        """Sum up the refusals that came too fast to report one by one."""
        if self._unreported and self._reports.take():
            count, self._unreported = self._unreported, 0
            self._report(f"{count} more commands were refused", {"count": count})


def parse(payload: bytes) -> Command:
    """Raises ValueError, with a message for the sender."""
    if len(payload) > MAX_BYTES:
        raise ValueError(f"the command is over {MAX_BYTES} bytes")
    try:
        fields = json.loads(payload.decode("utf-8-sig"), object_pairs_hook=_object, parse_constant=_constant)
    except RecursionError:
        raise ValueError("the command is nested too deeply") from None
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"the command is not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise ValueError('the command must be a JSON object, such as {"id": "1", "mode": "auto"}')
    try:
        return Command.model_validate(fields)
    except ValidationError as invalid:
        first = invalid.errors()[0]
        problem = first["msg"].replace("Input should", "must").replace("Field required", "is missing")
        if first["type"] == "extra_forbidden" and len(first["loc"]) == 1:
            problem = f"unknown key; {suggest(str(first['loc'][0])[:40], keys_of(Command))}"
        raise ValueError(f"{'.'.join(map(str, first['loc']))[:100]}: {problem}") from None


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if not key.isprintable() or (isinstance(value, str) and not value.isprintable()):
            raise ValueError("the command holds a character that is not printable")
        if key in fields:
            raise ValueError(f'the key "{key[:40]}" is given twice')
        fields[key] = value
    return fields


def _constant(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a finite number")


def _find_id(payload: bytes) -> str | int | None:
    """The id near the start of a message, which need not be JSON as a whole."""
    try:
        found = json.loads(match[1]) if (match := _ID.search(payload, 0, MAX_BYTES)) else None
    except ValueError:
        return None
    return found if str(found).isprintable() else None


def _reply(command_id: str | int | None, error: str | None) -> Reply:
    return (
        {"id": command_id, "ok": True} if error is None else {"id": command_id, "ok": False, "error": error}
    )
