"""run.py chooses the tier of tests, and says when it leaves the slow ones out."""

import pytest

import run

QUICK = ["-m", "not slow"]


@pytest.mark.parametrize(
    ("given", "passed"),
    [
        ([], QUICK),
        (["tests/data", "-k", "table"], [*QUICK, "tests/data", "-k", "table"]),
        (["--maxfail=1"], [*QUICK, "--maxfail=1"]),
        (["--all"], []),
        (["tests/data", "--all"], ["tests/data"]),
        (["-m", "slow"], ["-m", "slow"]),
    ],
)
def test_the_arguments_choose_the_tier(given, passed, monkeypatch, capsys):
    commands = []
    monkeypatch.setattr(run.subprocess, "call", lambda command, **_: commands.append(command))
    run.test(*given)
    assert commands == [[str(run.PYTHON), "-m", "pytest", "--numprocesses=2", *passed]]
    assert ("Add --all" in capsys.readouterr().out) == (passed[:2] == QUICK)


def test_naming_only_slow_tests_says_why_none_ran(monkeypatch, capsys):
    monkeypatch.setattr(run.subprocess, "call", lambda *_, **__: pytest.ExitCode.NO_TESTS_COLLECTED)
    with pytest.raises(SystemExit, match="5"):
        run.test("tests/training/run/test_distributed.py")
    assert "Add --all" in capsys.readouterr().out
