"""`nzpc check`."""

import json
from pathlib import Path

from nzpc_daemon.cli.common import ConfigArgument, JsonOption
from nzpc_daemon.errors import RunError


def check(config: ConfigArgument, as_json: JsonOption = False) -> None:
    """Validate a config, read every sensor, and time the bus against the period. Moves no actuator."""
    from dataclasses import asdict

    from nzpc_daemon.assemble import has_data, load_episodes
    from nzpc_daemon.config import load_config
    from nzpc_daemon.runtime.checkup import check_up
    from nzpc_daemon.runtime.forecast import forecasts

    loaded = load_config(config)
    found = check_up(loaded)
    fits = loaded.programs and loaded.has_period and has_data(loaded) and all(map(Path.exists, loaded.data))
    programs = forecasts(loaded, load_episodes(loaded) if fits else [], found.readings)
    if as_json:
        forecast = {name: asdict(program) for name, program in programs.items()}
        print(json.dumps({"ok": not found.problems, **asdict(found), "programs": forecast}))
    else:
        width = max(map(len, loaded.channels)) + 2
        for name, value in found.readings.items():
            text = "no reading" if value is None else f"{value:g} {loaded.channels[name].unit}"
            print(f"{name:<{width}}{text}".rstrip())
        if found.read_ms:
            share = found.read_ms["median"] / (1000 * loaded.period)
            times = "{median:.3g} ms (at most {max:.3g} ms)".format(**found.read_ms)
            print(f"Reading takes {times}{f': {share:.1%} of the period' if loaded.has_period else ''}.")
        for name, program in programs.items():
            print(program.in_words(name), *program.notes, sep="\n  ")
        for note in found.notes:
            print(f"note: {note}")
        if not found.problems:
            print("The config is valid, and every sensor answers. No actuator was written.")
    if found.problems:
        raise RunError("\n".join(found.problems))
