import re
from pathlib import Path

import pytest

CONTROLLER, SETS = re.findall(
    r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/library.md").read_text(), re.S
)


@pytest.mark.parametrize(
    ("code", "printed"),
    [(CONTROLLER, "optimal [45. 38.]"), (SETS, "(array([-0.")],
    ids=["controller", "sets"],
)
def test_the_examples_in_the_manual_run(code, printed, capsys):
    exec(code, {})
    assert capsys.readouterr().out.startswith(printed)
