"""Data as people hold it: by client, in scikit-learn's order, or as Hugging Face keeps it."""

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from airfl import lab
from airfl.lab.data.arrays import given
from airfl.lab.data.dataset import load_dataset
from airfl.lab.data.reading import names_clients
from airfl.lab.data.source import Columns

X = np.random.default_rng(0).normal(size=(60, 3)).round(3)
Y = np.arange(60) % 2
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(label=Y)
REORDERED = FRAME[["label", "c", "a", "b"]]


def load(data, **options):
    name = str(data) if hasattr(data, "is_dir") else given(data)
    return load_dataset(name, "", False, None, standardize=False, **options)


def write(folder, tables):
    for name, frame in tables.items():
        (folder / name).parent.mkdir(exist_ok=True)
        frame.to_csv(folder / name, index=False)
    return folder


def assert_split_at(data, row):
    np.testing.assert_allclose(data.x_train, X[:row], atol=1e-6)
    np.testing.assert_allclose(data.x_test, X[row:], atol=1e-6)
    assert torch.cat([data.y_train, data.y_test]).tolist() == Y.tolist()


class Records:
    """Acts as a Hugging Face Dataset: a row is a dict, and the columns have names."""

    def __init__(self, columns):
        self.columns, self.column_names = columns, list(columns)
        self.shape = (len(self), len(self.column_names))

    def __len__(self):
        return len(self.columns[self.column_names[0]])

    def __getitem__(self, index):
        return {name: self.columns[name][index] for name in self.column_names}


class TabularRecords(Records):
    def __init__(self, frame):
        super().__init__(frame.to_dict("list"))
        self.to_pandas = frame.copy


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(index=False, header=False),
        FRAME.to_string(index=False, header=False),
        "# a b c label\n" + FRAME.to_csv(index=False, header=False, sep=" "),
        "".join(f"{a}  {b}   {c} 1\t{label}\n" for a, b, c, label in FRAME.to_numpy()),
    ],
)
def test_a_data_file_is_a_table_with_commas_or_spaces(tmp_path, text):
    (tmp_path / "flowers.data").write_text(text + "\n")
    data, due = load(tmp_path / "flowers.data"), load(FRAME)
    assert torch.equal(data.x_train[:, :3], due.x_train)
    assert torch.equal(data.y_train, due.y_train)


def test_a_file_of_another_kind_is_told_which_suffixes_there_are(tmp_path):
    (tmp_path / "flowers.out").write_text("1,2,3")
    with pytest.raises(ValueError, match=r"suffix is one of \.csv.*rename it"):
        load(tmp_path / "flowers.out")


@pytest.mark.parametrize(
    "names",
    [
        "site9.csv site10.csv test.csv",
        "dev1.csv dev2.csv test.csv",
        "a_train.csv b_train.csv a_test.csv b_test.csv",
        "dev1_train.csv dev2_train.csv dev1_test.csv dev2_test.csv",
        "train/a.csv train/b.csv test/a.csv test/b.csv",
        "a/train.csv b/train.csv a/test.csv b/test.csv",
    ],
)
def test_a_file_or_a_key_for_each_client_says_who_holds_what(tmp_path, names):
    names = names.split()
    tests = [FRAME[50:]] if len(names) == 3 else [FRAME[50:54], REORDERED[54:]]
    tables = dict(zip(names, [FRAME[:30], REORDERED[30:50], *tests], strict=True))
    (tmp_path / "README.txt").write_text("Two sites.")
    (tmp_path / f"._{names[0].replace('/', '')}").write_bytes(b"left by macOS")
    pairs = {name: (frame.drop(columns="label"), frame.label) for name, frame in tables.items()}
    arrays = {name: (x[["a", "b", "c"]].to_numpy(), y) for name, (x, y) in pairs.items()}
    records = {name: TabularRecords(frame) for name, frame in tables.items()}
    for form in (write(tmp_path, tables), tables, pairs, arrays, records):
        data = load(form)
        assert_split_at(data, 50)
        assert data.owners.tolist() == [0] * 30 + [1] * 20
        assert f"2 clients, from 0 in the order {names[0]}, {names[1]}" in data.describe()
    assert names_clients(str(tmp_path))
    assert names_clients(given(tables)) and names_clients(given(arrays))
    assert not names_clients(given(FRAME)) and not names_clients("fashion-mnist-6k")


@pytest.mark.parametrize("as_pair", [False, True])
def test_clients_keep_their_own_examples_when_a_fifth_is_held_out(as_pair):
    sites = {"north": FRAME[:40].assign(a=1.0), "south": FRAME[40:].assign(a=-1.0)}
    if as_pair:
        sites = {name: (f[["a", "b"]].to_numpy(), f.label) for name, f in sites.items()}
    data = load(sites)
    assert len(data.y_test) == 12
    assert data.owners.tolist() == (data.x_train[:, 0] < 0).tolist()
    task = lab.Task(lab.Config(dataset=sites, clients=2), 0)
    reply = task.train(task.initial_arrays, 1, 1)
    assert reply["metrics"]["num-examples"] == data.owners.sum()


def test_the_same_rows_under_other_clients_are_other_data():
    first, second = ({"a": FRAME[:cut], "b": FRAME[cut:]} for cut in (20, 30))
    assert given(first) != given(second)
    assert load(first).checksum != load(second).checksum


def test_a_fault_names_the_clients_own_file(tmp_path):
    write(tmp_path, {"a.csv": FRAME[:30], "b.csv": FRAME[30:].drop(columns="b")})
    with pytest.raises(ValueError, match=r"b\.csv must have the columns of .*it lacks 'b'"):
        load(tmp_path)
    faulty = FRAME[30:].astype(object)
    faulty.loc[57, "b"] = "n.d."
    write(tmp_path, {"b.csv": faulty})
    with pytest.raises(ValueError, match=r"b\.csv, line 29, column 'b': 'n\.d\.' is not a plain"):
        load(tmp_path)


def test_a_column_is_text_in_every_file_if_it_is_in_one(tmp_path):
    wards = {"a.csv": ["07"] * 10, "b.csv": ["07", "east", "west", "east"] * 10}
    write(tmp_path, {n: FRAME[: len(w)][["label"]].assign(ward=w) for n, w in wards.items()})
    assert "'ward': 3 categories" in load(tmp_path).describe()


def test_a_table_for_each_example_is_not_taken_for_clients(tmp_path):
    write(tmp_path, dict.fromkeys(["run/1.csv", "run/2.csv", "walk/1.csv", "walk/2.csv"], FRAME))
    with pytest.raises(ValueError, match="one for each client, or one for each split"):
        load(tmp_path)


def test_columns_match_by_name_in_every_form(tmp_path):
    train, test = FRAME[:50], REORDERED[50:]
    x_train, x_test = train.drop(columns="label"), test.drop(columns="label")
    forms = [
        write(tmp_path, {"train.csv": train, "test.csv": test.rename(columns=str.upper)}),
        (train, test),
        {"train": train, "validation": test},
        (x_train, train.label, x_test, test.label),
        (x_train, train[["label"]], x_test, test[["label"]]),
        ((x_train, train.label), (x_test, test.label)),
        {"X_train": x_train, "y_train": train.label, "X_test": x_test, "y_test": test.label},
        {"x": x_train, "y": train.label, "x_test": x_test, "y_test": test.label},
        (TabularRecords(train), Records(test.to_dict("list"))),
        {"train": TabularRecords(train), "test": TabularRecords(test)},
    ]
    for form in forms:
        assert_split_at(load(form), 50)
    with pytest.raises(ValueError, match="it lacks 'c'"):
        given((train, test.rename(columns={"c": "d"})))


@pytest.mark.parametrize("row", [30, 45])
@pytest.mark.parametrize("x", [X, torch.from_numpy(X), X.tolist(), FRAME[["a", "b", "c"]]])
def test_four_arrays_are_read_in_either_order(x, row):
    assert_split_at(load([x[:row], x[row:], Y[:row], Y[row:]]), row)
    assert_split_at(load([x[:row], Y[:row], x[row:], Y[row:]]), row)


def test_four_arrays_of_one_shape_keep_their_order_with_a_warning():
    with pytest.warns(UserWarning, match="train_test_split has another order"):
        data = load([X[:30], 2 * X[:30], X[30:], 2 * X[30:]], regression=True)
    assert torch.equal(data.y_train, 2 * data.x_train)


def test_records_of_images_have_a_label_and_perhaps_a_client():
    pixels = np.random.default_rng(0).integers(0, 256, (60, 8, 8), dtype=np.uint8)
    columns = {"image": list(map(Image.fromarray, pixels)), "character": Y.tolist()}
    columns["writer_id"] = list("ab" * 30)
    data = load(Records(columns), columns=Columns(client="writer_id"))
    due = load((pixels, Y))
    assert torch.equal(data.x_train, due.x_train)
    assert data.owners.tolist() == data.y_train.tolist() == due.y_train.tolist()

    with pytest.raises(ValueError, match="set label_column"):
        load(Records(columns | {"coarse": Y.tolist()}))
    with pytest.raises(ValueError, match=r"'image', 'mask'.*drop_columns"):
        load(Records(columns | {"mask": pixels.tolist()}))
    columns["image"][7] = Image.new("L", (4, 4))
    with pytest.raises(ValueError, match=r"line 7, column 'image': \(4, 4\) is not the shape"):
        load(Records(columns))


def test_a_column_of_dicts_is_text():
    frame = FRAME.assign(remarks=[{"row": row} for row in range(60)])
    assert load(TabularRecords(frame)).checksum == load(FRAME).checksum


FIXED = [f"{1.001 + k / 8:.3f}" for k in range(30)]  # each could be thousands
TELLING = ["2.5", *FIXED[1:]]


def write_in_style(path, numbers, delimiter, mark, unit=""):
    cells = [number.replace(".", mark) + unit for number in numbers]
    rows = [f"{cell}{delimiter}{k % 2}" for k, cell in enumerate(cells)]
    path.write_text("\n".join([f"size{delimiter}label", *rows]), "utf-8")


def test_a_file_does_not_take_its_decimal_mark_from_one_with_another_delimiter(tmp_path):
    write_in_style(tmp_path / "train.csv", TELLING, ";", ",")
    write_in_style(tmp_path / "test.csv", FIXED, ",", ".")
    assert load(tmp_path).x_test[:, 0].tolist() == pytest.approx(list(map(float, FIXED)))


DOUBTFUL = {
    "commas": ((TELLING, ",", "."), (FIXED, ";", ",")),
    "commas with a unit": ((TELLING, "\t", ".", " kg"), (FIXED, ";", ",", " kg")),
    "points with a unit": ((TELLING, ";", ",", " kg"), (FIXED, ",", ".", " kg")),
    "told far down": ((TELLING[::-1], ";", ","), (FIXED, "\t", ".")),
}


@pytest.mark.parametrize("case", DOUBTFUL)
def test_decimals_do_not_become_thousands_in_silence(tmp_path, case):
    for name, style in zip(("a.csv", "b.csv"), DOUBTFUL[case], strict=True):
        write_in_style(tmp_path / name, *style)
    message = r"1[.,]001 in (b|test)\.csv may be a decimal"
    with pytest.raises(ValueError, match=message):
        load(tmp_path)
    (tmp_path / "a.csv").rename(tmp_path / "train.csv")
    (tmp_path / "b.csv").rename(tmp_path / "test.csv")
    with pytest.warns(UserWarning, match=message):
        assert "may be a decimal" in load(tmp_path).describe()


@pytest.mark.filterwarnings("error::UserWarning")
def test_thousands_are_no_doubt_where_the_user_or_a_like_file_tells(tmp_path):
    write_in_style(tmp_path / "train.csv", TELLING, "\t", ".")
    for delimiter, mark in (("\t", None), (";", ".")):
        write_in_style(tmp_path / "test.csv", FIXED, delimiter, ",")
        assert load(tmp_path, columns=Columns(decimal_mark=mark)).x_test[0, 0] == 1001


def test_a_column_of_one_client_that_has_no_name_is_described(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    FRAME.to_csv(tmp_path / "b.csv")
    with pytest.raises(ValueError, match="also has a column with no name, such as pandas' index"):
        load(tmp_path)


PAIRED = {
    "a pair": lambda x, y: (x, y),
    "a Series of inputs": lambda x, y: (x["a"], y),
    "four": lambda x, y: (x, y, x[:9], Y[:9]),
    "four, with columns of labels": lambda x, y: (x, y.to_frame(), x[:9], Y[:9, None]),
    "a dict": lambda x, y: {"x": x, "y": y},
    "by client": lambda x, y: {"north": (x, y), "south": (x, Y)},
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", PAIRED)
def test_labels_whose_index_has_another_order_than_their_inputs_get_a_warning(form):
    x, y = FRAME.drop(columns="label")[::-1], FRAME["label"]
    with pytest.warns(UserWarning, match="same index in different orders"):
        given(PAIRED[form](x, y))
    given(PAIRED[form](x, y.loc[x.index]))
    given(PAIRED[form](x, y.set_axis(range(100, 160))))
