"""Everything that the manual tells a user to run."""

import re
import runpy

import pytest
from helpers import ROOT

SCRIPTS = sorted(set(ROOT.glob("experiments/*.py")) - {ROOT / "experiments/common.py"})
PAGES = [ROOT / "README.md", ROOT / "strategies/README.md", *sorted(ROOT.glob("docs/*.md"))]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


EXAMPLE_PAGES = [page for page in PAGES if python_blocks(page)]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_an_experiment_runs_in_quick_mode(script, tmp_path, monkeypatch, capsys, no_figures):
    monkeypatch.setattr("sys.argv", [str(script), "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d\.\d", capsys.readouterr().out)
    if script.with_suffix(".toml").exists():
        assert list(tmp_path.rglob("report.html"))


@pytest.mark.parametrize("page", EXAMPLE_PAGES, ids=lambda path: path.name)
def test_a_pages_python_examples_run(page, tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(python_blocks(page)), encoding="utf-8")
    assert "airfl" in runpy.run_path("example.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
