import pytest
import torch

from airfl.lab.data.dataset import load_dataset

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
        (TEXT.replace("-1.5,2", "-1.5,"), "line 4, column 'b': '' is not a plain number"),
        (TEXT.replace("-1.5,2,café", "-1.5,2,"), "line 4: a row must have 3 cells"),
        (TEXT.replace("-2.0,0,café", "-2.0,0,"), "line 2: a row must have 3 cells"),
        (TEXT.replace("-1.5,2", "-1.5,2 kg"), "'2 kg' is not a plain number"),
        (TEXT.replace("dog", "Dog", 1), "'Dog' is also spelled 'dog'"),
        (TEXT.replace("dog", "dog.", 1), "is also spelled 'dog'"),
        (TEXT.replace("-2.0,0", "#DIV/0!,0"), "line 2, column 'a'"),
        (TEXT.replace("-2.0,0", ",0"), "line 2, column 'a'"),
        (TEXT + "7.5,57,Total\n", "row of totals"),
        (table("a,b,label", lambda n, a, b, y: f'"1,2{n:02}",{b},{y}'), "decimal or thousands"),
        (table("a,b,label", lambda n, a, b, y: f"{a},{b},"), "'label', is empty"),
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
