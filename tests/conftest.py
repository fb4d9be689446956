import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def updates():
    """Ten clients' real updates of the MLP, (10, 101770)."""
    from common import real_updates

    return real_updates()


@pytest.fixture
def tiny(tmp_path):
    """Settings of a sweep that takes a moment: three well-separated classes in 8 × 8 images."""
    rng = np.random.default_rng(0)
    labels = np.arange(300) % 3
    images = rng.normal(size=(3, 8, 8))[labels] + rng.normal(size=(300, 8, 8))
    np.savez(tmp_path / "tiny.npz", x=images, y=labels)
    return {
        "dataset": str(tmp_path / "tiny.npz"),
        "schemes": "ideal,analog,digital",
        "snr": "-10,10",
        "rounds": 2,
        "clients": 4,
    }


@pytest.fixture
def no_figures(monkeypatch):
    """Skip drawing, which takes seconds, in tests that are not about the figures."""
    monkeypatch.setattr("airfl.lab.report.plots.figures", lambda results: {})


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the `airfl` command in this process; return its exit code and all that it printed."""
    from airfl.cli import main

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["airfl", *map(str, arguments)])
        monkeypatch.setenv("COLUMNS", "160")
        with pytest.raises(SystemExit) as exit_info:
            main()
        printed = capsys.readouterr()
        return exit_info.value.code, printed.out + printed.err

    return run
