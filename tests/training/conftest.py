import sys

import pytest

from torchssm.training._cli import main


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def command(line):
        monkeypatch.setattr(sys, "argv", ["torchssm", *line.split()])
        main()

    return command
