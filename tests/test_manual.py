"""The manual's examples run as written, and its links lead somewhere."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


@pytest.mark.parametrize(("number", "printed"), [(0, "optimal [45. 38.]"), (1, "(array([-0.")])
def test_the_library_examples_run(number, printed, capsys):
    exec(blocks("library.md", "python")[number], {})
    assert capsys.readouterr().out.startswith(printed)


def test_the_tutorial_takes_the_emulator_to_its_set_points(tmp_path):
    script, log = "".join(blocks("tutorial.md", "sh")), tmp_path / "log"
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with log.open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=tmp_path,
            env=os.environ | path,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            assert shell.wait(300) == 0, log.read_text()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGTERM)
    last = [row for row in (tmp_path / "run.csv").read_text().splitlines() if ",," not in row][-1].split(",")
    assert [float(last[1]), float(last[2])] == pytest.approx([45, 38], abs=1.5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            slugs = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert re.sub(r"-1$", "", anchor) in slugs, f"{target}#{anchor}"
