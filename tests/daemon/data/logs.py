"""One run of a heater, and ways to write it down."""

import io
from datetime import datetime, timedelta

import numpy as np
import openpyxl

from nzpc_daemon.data import Channel, Layout, read_file

START = datetime(2025, 3, 4, 23, 50)
PERIOD = 10.0


def run(rows=120, seed=0, pole=0.9, resolution=0.01, noise=0.03):
    """The temperatures and the heater's values."""
    rng = np.random.default_rng(seed)
    u, y = (
        np.repeat(rng.uniform(10, 90, rows), rng.integers(2, 12, rows))[:rows].round(1),
        np.full(rows, 40.0),
    )
    for k in range(rows - 1):
        y[k + 1] = pole * y[k] + (1 - pole) * (20 + 0.4 * u[k])
    return (np.round((y + rng.normal(0, noise, rows)) / resolution) * resolution).round(4), u


Y, U = run()


def log(header, row, y=Y, u=U, interval=PERIOD):
    """`row` is a format, or a function, of k, s (seconds), at (a datetime), y and u."""
    write = row.format if isinstance(row, str) else row
    cells = (
        {"k": k, "s": k * interval, "at": START + timedelta(seconds=k * interval), "y": y[k], "u": u[k]}
        for k in range(len(y))
    )
    return "\n".join([*([header] if header else []), *filter(None, (write(**c) for c in cells)), ""])


def plain(y=Y, u=U, interval=PERIOD):
    return log("time,T1,Q1", "{s},{y},{u}", y, u, interval)


def book(*sheets, formats=()):
    """An .xlsx file. Each sheet is a list of rows, and `formats` are those of the last sheet's columns."""
    workbook = openpyxl.Workbook()
    for rows in sheets:
        sheet = workbook.create_sheet()
        for row in rows:
            sheet.append(row)
    for column, form in zip(sheet.columns, formats, strict=False):
        for cell in column:
            cell.number_format = form
    workbook.save(content := io.BytesIO())
    return content.getvalue()


def read(folder, content, period=PERIOD, unit="°C", **keys):
    (folder / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    layout = Layout([Channel("T1", unit, max=80)], [Channel("Q1", "%", 0, 100)], **keys)
    return read_file(folder / "log", layout, period)


def assert_is_the_run(recording, y=Y, u=U, within=1e-3):
    (episode,) = recording.episodes
    np.testing.assert_allclose(episode.y.ravel(), y, atol=within)
    np.testing.assert_allclose(episode.u.ravel(), u[:-1], atol=within)
