"""Finds a plant by name, or in a user's own Python file."""

import runpy
import traceback
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nzpc_drivers import DeviceError, Options, SpecError
from nzpc_sim.plant import Array, Model, Signal
from nzpc_sim.plants import MODELS


class PlantError(DeviceError):
    """The plant's equations failed."""


class ModelOptions(Options):
    plant: str  # a shipped plant, or "file.py:name"
    initial_state: tuple[float, ...] | None = None
    output_matrix: tuple[tuple[float, ...], ...] | None = None  # for a plain function; by default y = x
    process_noise: tuple[float, ...] | None = None  # half-widths, one for each state
    measurement_noise: tuple[float, ...] | None = None  # half-widths, one for each output
    parameters: dict[str, float] = {}  # noqa: RUF012 - pydantic copies defaults


def load_model(
    options: ModelOptions, folder: Path, period: float, inputs: Sequence[str], outputs: Sequence[str]
) -> Model:
    """The model that `options` describe, with equations that raise `PlantError` and never return rubbish.

    A plain function takes its period and signal names from the arguments. A `SpecError` names the option.
    """
    found = _find(options.plant, folder)
    if not isinstance(found, Model):
        found = _from_function(found, options, period, inputs, outputs)
    elif options.output_matrix is not None:
        raise SpecError("output_matrix", f'"{options.plant}" has its own outputs; remove this key')
    states = np.size(found.initial_state)
    changes: dict[str, Any] = {}
    sizes = {"initial_state": states, "process_noise": states, "measurement_noise": len(found.outputs)}
    for key, size in sizes.items():
        if (values := getattr(options, key)) is None:
            continue
        if len(values) != size:
            raise SpecError(key, f"has {len(values)} values, but this plant needs {size}")
        if key != "initial_state" and min(values) < 0:
            raise SpecError(key, "half-widths cannot be negative")
        changes[key] = values if key == "initial_state" else np.diag(values)
    for name in options.parameters:
        require_known(f"parameters.{name}", name, list(found.parameters), "parameter")
    model = replace(
        found,
        step=_guarded(found.step, states, f"the next state of {options.plant}"),
        output=_guarded(found.output, len(found.outputs), f"the output of {options.plant}"),
        parameters={**found.parameters, **options.parameters},
        **changes,
    )
    try:
        state = np.array(model.initial_state, dtype=float)
        model.output(state, model.parameters)
    except PlantError as error:
        raise SpecError("plant", str(error)) from error
    return model


def require_known(key: str, name: str, known: Sequence[str], what: str) -> None:
    if name not in known:
        raise SpecError(key, f'the plant has no {what} "{name}". It has: {", ".join(known) or "none"}')


def _find(reference: str, folder: Path) -> Model | Callable[[Array, Array], Any]:
    if reference in MODELS:
        return MODELS[reference]
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py"):
        raise SpecError(
            "plant",
            f'there is no plant "{reference}". Use {", ".join(MODELS)}, or your own as "file.py:name"',
        )
    if not (path := folder / file).is_file():
        raise SpecError("plant", f"there is no file {path}")
    try:
        found = runpy.run_path(str(path)).get(name)
    except (Exception, SystemExit) as error:
        raise SpecError("plant", f"running {path} {_describe(error)}") from error
    if not (isinstance(found, Model) or callable(found)):
        raise SpecError("plant", f'{path} has no Model, and no function f(x, u), called "{name}"')
    return found


def _from_function(
    function: Callable[[Array, Array], Any],
    options: ModelOptions,
    period: float,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> Model:
    if not options.initial_state:
        raise SpecError("initial_state", "is required for a plain function: give one value for each state")
    states = len(options.initial_state)
    rows = options.output_matrix
    if rows is not None and {len(row) for row in rows} != {states}:
        raise SpecError("output_matrix", f"needs a row for each output, with {states} values in each")
    matrix = np.eye(states) if rows is None else np.array(rows)
    if len(outputs) > len(matrix):
        raise SpecError("output_matrix", f"the plant has {len(matrix)} outputs for {len(outputs)} sensors")
    names = [*outputs, *(f"y{index + 1}" for index in range(len(outputs), len(matrix)))]
    return Model(
        step=lambda x, u, parameters, seconds: function(x, u),
        output=lambda x, parameters: matrix @ x,
        initial_state=options.initial_state,
        inputs=tuple(Signal(name, "", -np.inf, np.inf) for name in inputs),
        outputs=tuple(Signal(name, "", -np.inf, np.inf) for name in names),
        period=period,
        fixed_period=True,
    )


def _guarded(function: Callable[..., Any], size: int, what: str) -> Callable[..., Array]:
    def call(state: Array, *rest: Any) -> Array:
        try:
            result = np.array(function(state.copy(), *rest), dtype=float, ndmin=1)
        except Exception as error:
            raise PlantError(f"computing {what} at x = {state} {_describe(error)}") from error
        if result.shape != (size,):
            raise PlantError(f"{what} has shape {result.shape}, but must be {size} numbers in a flat list")
        if not np.isfinite(result).all():
            raise PlantError(f"{what} at x = {state} is {result}, but must be finite")
        return result

    return call


def _describe(error: BaseException) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    ours = frame.filename == __file__ or isinstance(error, SyntaxError)
    place = "" if ours else f" ({Path(frame.filename).name}, line {frame.lineno})"
    return f"raised {type(error).__name__}: {error}{place}"
