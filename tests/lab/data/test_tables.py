import bz2
import gzip
import io
import math
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch

from airfl import lab
from airfl.lab.data import csv_cells, table_files
from airfl.lab.data.arrays import given
from airfl.lab.data.dataset import load_dataset
from airfl.lab.data.source import Columns

ROWS = [(f"{n / 4 - 2}", str(n % 7), ("café", "dog")[n % 2]) for n in range(20)]
TEXT = "a,b,label\n" + "".join(",".join(row) + "\n" for row in ROWS)
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


def load(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_dataset(str(tmp_path / "t.csv"), "", False, None, standardize=False, **options)


def table(header, make):
    return header + "\n" + "".join(make(n, *row) + "\n" for n, row in enumerate(ROWS))


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        EUROPEAN.encode("cp1252"),
        "sep=;\n" + EUROPEAN,
        "Measurements of 2024,,\n\n" + TEXT.replace("\n", ",,\n") + ",,\n",
        TEXT.replace("-", "−").replace(",", " , "),
        TEXT.partition("\n")[2],
        TEXT.replace("label", "label,remarks"),
        TEXT.replace("a,b,label", "400,410,label"),
        table(",a,b,kind", lambda n, a, b, y: f"{n},{a},{b},{y}"),
        table("Label,a,ID,b", lambda n, a, b, y: f'"{y}",{a},{n},{b}'),
    ],
)
def test_however_a_table_is_saved_it_holds_the_same(tmp_path, content):
    data, plain = load(tmp_path, content), load(tmp_path, TEXT)
    assert torch.equal(data.x_train, plain.x_train)
    assert torch.equal(data.y_train, plain.y_train)
    examples = torch.cat([data.x_train, data.x_test]).tolist()
    assert sorted(examples) == [[float(a), float(b)] for a, b, _ in ROWS]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("-1.5,2,café", "-1.5,2,"), "line 4, column 'label': '' is no label"),
        (TEXT.replace("-2.0,0,café", "-2.0,0,"), "line 2, column 'label'"),
        (TEXT.replace("-1.5,2", "-1.5,2 kg"), "'2 kg' is not a plain number"),
        (TEXT.replace("dog", "Dog", 1), "'Dog' is also spelled 'dog'"),
        (TEXT.replace("dog", "dog.", 1), "is also spelled 'dog'"),
        (TEXT.replace("-2.0,0", "#DIV/0!,0"), "line 2, column 'a'"),
        (TEXT.replace("-1.5,2,café", "-1.5,2,café,7"), "line 4: a row must have 3 cells"),
        (
            table("a,b,label", lambda n, a, b, y: f"{a},0{n % 9 + 1}/02/2024,{y}"),
            "day or its month",
        ),
        (TEXT + "7.5,57,Total\n", "row of totals"),
        (table("a,b,label", lambda n, a, b, y: f'"1,2{n:02}",{b},{y}'), "decimal or thousands"),
        (table("a,b,label", lambda n, a, b, y: f"{a},{b},"), "'label': '' is no label"),
        ("a,b,label\n", "must hold rows of numbers"),
    ],
)
def test_a_doubtful_table_is_refused_by_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


def test_the_label_and_the_split_may_be_any_column(tmp_path):
    text = table("y,a,b,split", lambda n, a, b, y: f"{y},{a},{b},{'Test' if n < 6 else 'train'}")
    data = load(tmp_path, text, label_column="Y")
    assert (len(data.y_test), data.names) == (6, ("café", "dog"))
    targets = load(
        tmp_path, text.replace("café", "0").replace("dog", "1"), label_column="a", regression=True
    )
    assert targets.y_test[:2].tolist() == [[-2], [-1.75]]


def test_a_folder_of_tables_keeps_its_test_split(tmp_path):
    (tmp_path / "train.csv").write_text(TEXT, "utf-8")
    (tmp_path / "Test.csv").write_text("\n".join(TEXT.split("\n")[:4]), "utf-8")
    assert len(load_dataset(str(tmp_path), "", False, None).y_test) == 3


def test_packed_files_and_dataframes_hold_the_same(tmp_path):
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(TEXT.encode()))
    (tmp_path / "t.csv.bz2").write_bytes(bz2.compress(TEXT.encode()))
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("inner.csv", TEXT)
    frame, plain = pd.read_csv(io.StringIO(TEXT)), load(tmp_path, TEXT)
    forms = [
        given(frame),
        given((frame[["a", "b"]], frame["label"])),
        *map(str, tmp_path.glob("t.*")),
    ]
    for form in forms:
        assert load_dataset(form, "", False, None, standardize=False).checksum == plain.checksum


def test_fills_and_encodings_come_from_the_training_rows_alone(tmp_path):
    rows = [
        '1,north,2024-01-01,"1,000.5",train,0',
        "NA,South,2024-01-08,2,train,1",
        "5,south,,3,train,0",
    ]
    rows += ["900,east,2023-12-31,4,test,1", ",north,2024-01-03,5,test,0"]
    data = load(tmp_path, "\n".join(["size,side,day,mass,split,label", *rows]))
    x = torch.cat([data.x_train, data.x_test])
    assert x[:, :4].tolist() == [
        [1, 1, 0, 0],
        [3, 0, 1, 7],
        [5, 0, 1, 3.5],
        [900, 0, 0, -1],
        [3, 1, 0, 2],
    ]
    assert x[:, -1].tolist() == [1000.5, 2, 3, 4, 5]
    for said in (
        "2 missing set to the median, 3",
        "2 categories",
        "'day': dates",
        "'split': the split",
    ):
        assert said in data.describe()


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("sample_id", lambda n: n // 2),
        ("PatientID", lambda n: 1000 * n),
        ("n", lambda n: n + 1),
        ("code", lambda n: 7 * n % 20 + 500),
        ("file", lambda n: f"scan{n}.png"),
    ],
)
def test_what_names_rows_is_no_input_unless_it_is_kept(tmp_path, name, make):
    text = table(f"{name},a,b,label", lambda n, a, b, y: f"{make(n)},{a},{b},{y}")
    data = load(tmp_path, text)
    assert torch.equal(data.x_train, load(tmp_path, TEXT).x_train)
    assert f"{name!r}: not used" in data.describe()
    assert load(tmp_path, text, columns=Columns(keep=(name,))).x_train.shape[1] > 2


def test_an_input_that_follows_the_rows_is_named_and_can_be_dropped(tmp_path):
    assert "'a': numbers, but it follows the order" in load(tmp_path, TEXT).describe()
    assert load(tmp_path, TEXT, columns=Columns(drop=("a",))).x_train.shape[1] == 1
    text = table("a,b,label", lambda n, a, b, y: f'"1,2{n % 3}0",{b},{y}')
    assert load(tmp_path, text, columns=Columns(decimal_mark=".")).x_train[:, 0].min() == 1200


def test_a_column_may_say_who_holds_each_row():
    frame = pd.DataFrame({"site": list("aabc") * 25, "x": np.sin(range(100)), "label": [0, 1] * 50})
    frame["split"] = ["train"] * 80 + ["test"] * 20
    results = lab.compare(dataset=frame, client_column="site", schemes="ideal", rounds=1)
    task = lab.Task(lab.Config(dataset=frame, client_column="site", clients=3), 0)
    sizes = [task.train(task.initial_arrays, k, 1)["metrics"]["num-examples"] for k in range(3)]
    assert (results.rows[0]["clients"], sizes, task.data.x_train.shape[1]) == (3, [40, 20, 20], 1)


def test_durations_are_numbers_of_seconds():
    seconds = pd.DataFrame({"stay": [90.5, 30, 30, None, 7200] * 4, "label": [0, 1] * 10})
    durations = seconds.assign(stay=pd.to_timedelta(seconds["stay"], unit="s"))
    due, found = (load_dataset(given(own), "", False, None) for own in (seconds, durations))
    assert found.checksum == due.checksum


CELLS = {
    "whole": lambda n: str(n * n % 17 - 3),
    "exact": lambda n: repr(math.sin(n)),
    "gaps": lambda n: ("NA", "", "4", "?", "6")[n % 5],
    "late decimals": lambda n: "2" if n < 25 else f"{n}.5e-1",
    "late minus": lambda n: "2" if n < 25 else f"−{n}",
    "long": lambda n: str(10**16 + n // 2),
    "thousands": lambda n: f'"{1000 + n // 2:,}"',
    "truth": lambda n: str(n % 3 == 0),
}


@pytest.mark.parametrize("european", [False, True])
@pytest.mark.parametrize("kind", CELLS)
def test_pandas_reads_numbers_as_the_careful_reader_does(tmp_path, kind, european):
    rows = [f"{CELLS[kind](n)}|{n % 4 / 4}|{n % 2}" for n in range(30)]
    marks = str.maketrans(".,|", ",.;" if european else ".,,")
    clean = "\n".join(["a|b|label", *rows]).translate(marks)
    # After a blank row, all cells are read as text.
    as_text = clean.replace("\n", "\n\n", 2)
    assert load(tmp_path, clean).checksum == load(tmp_path, as_text).checksum


@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ",")])
def test_clean_numbers_are_exact_and_never_read_as_text(tmp_path, sep, decimal):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["a", "b", "c"])
    frame.iloc[3, 1] = None
    frame["count"] = range(30)
    text = frame.assign(label="cat").to_csv(index=False, sep=sep, decimal=decimal)
    (tmp_path / "t.csv").write_text(text + "\n\n")
    cells = table_files.read(tmp_path / "t.csv", Columns()).cells
    expected = frame.set_axis(range(2, 32))
    pd.testing.assert_frame_equal(cells.iloc[:, :4], expected, check_exact=True)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("inf,1,dog", "line 302, column 'a': 'inf'"),
        ("1,1,dog,1,1,1,1", "line 302: a row must have 3 cells"),
        ('1,1,"dog', "a quote in line 302 is never closed"),
    ],
)
def test_a_fault_far_down_is_named_by_its_line(tmp_path, row, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, TEXT + TEXT.partition("\n")[2] * 14 + row)


def test_dates_of_two_styles_in_one_column_keep_their_months(tmp_path):
    def dated(styles):
        return table("day,label", lambda n, a, b, y: f"{styles[n % 2].format(n // 2 * 3 + 1)},{y}")

    iso, german = "2024-03-{:02}", "{:02}.03.2024"
    mixed = load(tmp_path, dated([iso, german]))
    assert torch.equal(mixed.x_train, load(tmp_path, dated([iso, iso])).x_train)


@pytest.mark.parametrize("negative", [r"(\1)", r"\1-"])
def test_a_negative_amount_may_stand_in_brackets_or_before_its_sign(tmp_path, negative):
    text = re.sub(r"-([\d.]+)", negative, TEXT)
    assert load(tmp_path, text).checksum == load(tmp_path, TEXT).checksum


def test_each_clients_file_may_be_saved_in_its_own_way(tmp_path):
    def read(folder, second, **columns):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "a.csv").write_text(TEXT, "utf-8")
        (tmp_path / folder / "b.csv").write_text(second, "utf-8")
        return load_dataset(str(tmp_path / folder), "", False, None, columns=Columns(**columns))

    due = read("alike", TEXT).checksum
    assert read("european", EUROPEAN).checksum == due
    assert read("padded", TEXT.replace("dog", "dog\0", 1)).checksum == due
    remarks = TEXT.replace("label", "label,Remarks").replace("dog", "dog,fine")
    assert read("remarks", remarks, drop=("remarks",)).checksum == due


@pytest.mark.parametrize("letters", [1, 7, 64])
def test_a_table_reads_alike_wherever_its_pieces_end(tmp_path, monkeypatch, letters):
    text = TEXT.replace("dog", '"a, ""big""\ndog"') + ",,\n \n"
    whole = load(tmp_path, text)
    monkeypatch.setattr(csv_cells, "_PIECE_LETTERS", letters)
    in_pieces = load(tmp_path, text)
    assert len(whole.y_train) + len(whole.y_test) == len(ROWS)
    assert torch.equal(in_pieces.x_train, whole.x_train)
    assert torch.equal(in_pieces.y_train, whole.y_train)
