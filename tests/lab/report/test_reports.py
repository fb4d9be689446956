import csv
import math
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from helpers import flags
from scipy import stats

import airfl
from airfl import lab
from airfl.lab import paper

LABELS = ["=cmd|<script>alert(1)</script>", r"_50% & $\oops{ [red]#1"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_compare_leaves_a_table_csv_and_plots_and_no_flower_log(cli, tiny, tmp_path, caplog):
    code, printed = cli(
        "compare", *flags(tiny | {"schemes": "ideal,orthogonal,sign"}), "--out", tmp_path
    )
    assert code == 0
    assert re.search(r"orthogonal +−10 +[01]\.\d{3}", printed)
    assert not caplog.records
    rows = read_csv(tmp_path / "rounds.csv")
    columns = "scheme snr_db seed round accuracy loss nmse channel_uses power airtime_s"
    assert list(rows[0])[:10] == columns.split()
    assert len(rows) == 5 * 2
    assert all(0 <= float(row["accuracy"]) <= 1 for row in rows)
    for name in ("accuracy_by_round", "accuracy_by_snr", "nmse_by_snr", "accuracy_by_airtime"):
        assert (tmp_path / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (tmp_path / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")


def test_labels_stay_text_and_the_page_loads_nothing(cli, tiny, tmp_path):
    schemes = dict.fromkeys(LABELS, airfl.Analog())
    lab.compare(**tiny | {"schemes": schemes}, title="</title><b>", out=tmp_path)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"script", "b"}
    assert {*LABELS, "</title><b>"} <= set(page.texts)
    assert len(page.addresses) == 9
    assert all(address.startswith("data:") for address in page.addresses)
    for file in ("rounds.csv", "summary.csv"):
        assert {row["scheme"] for row in read_csv(tmp_path / file)} == {f"'{LABELS[0]}", LABELS[1]}
    latex = (tmp_path / "table.tex").read_text(encoding="ascii")
    assert r"\_50\% \& \$\textbackslash{}oops\{ {[}red]\#1 & $-$10 &" in latex
    assert LABELS[1] in cli("report", tmp_path)[1]


def test_intervals_are_students_t_and_gaps_are_paired(tiny):
    results = lab.compare(**tiny | {"snr": -20, "rounds": 1}, seeds=4, learning_rate=0.01)
    ideal, digital = (
        np.array([row["accuracy"] for row in results.rows if row["scheme"] == scheme])
        for scheme in ("ideal", "digital")
    )
    entry = results.summary[-1]
    for estimate, samples in ((entry.accuracy, digital), (entry.gap_to_ideal, digital - ideal)):
        low, high = stats.ttest_1samp(samples, 0).confidence_interval()
        assert estimate == pytest.approx(((low + high) / 2, (high - low) / 2))
        assert estimate.margin > 0
    assert math.isnan(lab.compare(**tiny).summary[0].accuracy.margin)


def test_plan_lists_each_scheme(cli):
    code, printed = cli("plan", "--clients", 10, "--snr", 10, "--slots", 6)
    assert code == 0
    for row in (
        r"analog +−27\.8 +0\.545",
        r"digital +−30\.8",
        r"hybrid +−40\.3",
        r"−36\.1 +3\.148",
    ):
        assert re.search(row, printed)
    assert "from 8.98 to 18.34 dB" in printed
    assert "no reliable closed form" in cli("plan", "--snr=-10", "--gaussian")[1]
    assert cli("plan", "--clients", 0) == (
        2,
        "airfl: error: clients must be from 1 to 100000 (got 0)\n",
    )


def test_reproduce_writes_nine_figures_and_meets_the_papers_numbers(cli, tmp_path):
    code, printed = cli("reproduce", "--out", tmp_path)
    assert code == 0
    assert all(number in printed for number in ("8.98", "18.34", "2344", "11.6"))
    stems = [path.stem for path in tmp_path.glob("*.png")]
    assert len(stems) == 9
    assert all(
        (tmp_path / f"{stem}.pdf").is_file() and read_csv(tmp_path / f"{stem}.csv")
        for stem in stems
    )
    sources = {row["source"] for row in read_csv(tmp_path / "error_by_snr.csv")}
    assert sources == {"theory", "simulation"}


@pytest.mark.parametrize(
    ("target", "fault"),
    [
        ("airfl.theory.max_clients", lambda bits, slots: 2343),
        ("airfl.schemes.digital.slot_snrs", lambda snr_db, powers: [snr_db - 1] * len(powers)),
    ],
)
def test_reproduce_fails_when_theory_or_simulation_is_wrong(
    cli, tmp_path, monkeypatch, target, fault
):
    monkeypatch.setattr(paper, "_FIGURES", ())
    monkeypatch.setattr(target, fault)
    code, printed = cli("reproduce", "--out", tmp_path)
    assert code == 1
    assert "MISS" in printed
