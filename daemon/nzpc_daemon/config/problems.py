"""Validation whose messages say which key is wrong and what to do."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from nzpc_daemon.errors import UsageError

Model = TypeVar("Model", bound=BaseModel)


class ConfigError(UsageError):
    """Each of `problems` starts with the dotted key that it is about."""

    def __init__(self, path: Path, *problems: str) -> None:
        super().__init__("\n".join(f"{path}: {problem}" for problem in problems))


def suggest(word: str, choices: Iterable[str]) -> str:
    """The nearest of `choices` as a question, or all of them when none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.55):
        return f'did you mean "{by_folded[nearest[0]]}"?'
    return f"choose from: {', '.join(by_folded.values())}" if by_folded else "there are none"


def keys_of(model: type[BaseModel]) -> list[str]:
    return [field.alias or name for name, field in model.model_fields.items()]


class Problems:
    """Collects what is wrong with one file, so that the user sees it all at once."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._found: list[str] = []

    def add(self, key: str, problem: str) -> None:
        self._found.append(f"{key}: {problem}")

    def error(self) -> ConfigError:
        return ConfigError(self._path, *self._found)

    def raise_any(self) -> None:
        if self._found:
            raise self.error()

    def validate(
        self,
        model: type[Model],
        table: Mapping[str, Any],
        place: str = "",
        *,
        other_keys: Sequence[str] = (),
        partial: bool = False,
    ) -> Model | None:
        """`table` as a `model`, or None. `other_keys` are valid here too; `partial` forgives missing keys."""
        try:
            return model.model_validate(table)
        except ValidationError as invalid:
            for error in invalid.errors():
                if not (partial and error["type"] == "missing"):
                    steps = "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in error["loc"])
                    self.add((place + steps).lstrip("."), _explain(error, model, other_keys))
            return None


def _explain(error: ErrorDetails, model: type[BaseModel], other_keys: Sequence[str]) -> str:
    kind, location, given = error["type"], error["loc"], f"{error['input']!r:.60}"
    owner = _owner(model, location)
    if kind == "extra_forbidden":
        return f"unknown key; {suggest(str(location[-1]), [*other_keys, *keys_of(owner)])}"
    if kind == "missing":
        return "is missing; add it"
    if kind in ("dict_type", "model_type"):
        return f"must be a table, not {given}"
    if kind == "string_pattern_mismatch":
        field = owner.model_fields.get(str(location[-1]))
        if field and field.description:
            return f"must be {field.description}, not {given}"
    if kind == "value_error":
        return error["msg"].removeprefix("Value error, ")
    return f"{error['msg'].replace('Input should', 'must')}, not {given}"


def _owner(model: type[BaseModel], location: Sequence[str | int]) -> type[BaseModel]:
    """The nested model that holds the last key of `location`."""
    for step in location[:-1]:
        if field := model.model_fields.get(str(step)):
            for kind in (field.annotation, *get_args(field.annotation)):
                if isinstance(kind, type) and issubclass(kind, BaseModel):
                    model = kind
    return model
