"""With `pytest -p tests.no_skips`, a test that is skipped for a missing program or package fails."""

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _strict((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _strict((yield))


def _strict(report):
    if report.skipped and isinstance(report.longrepr, tuple):
        reason = report.longrepr[2]
        if "not installed" in reason or "could not import" in reason:
            report.outcome, report.longrepr = "failed", reason
    return report
