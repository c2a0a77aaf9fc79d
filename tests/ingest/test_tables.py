"""Tables and configs as people save them."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lab_files import in_bids, labels_of, make_raw, noise, prepare
from megjax import MegjaxError, MegjaxWarning
from megjax.ingest import tables
from megjax.ingest.tables import read_matrix, read_table
from megjax.settings import parse_assignments, read_config

CLEAN = "subject,onset,trial_type\n01,1.5,café\n002,20.25,7\n"
ROWS = [
    {"subject": "01", "onset": 1.5, "trial_type": "café"},
    {"subject": "002", "onset": 20.25, "trial_type": 7},
]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("1.5", '"1,5"').replace("20.25", '"20,25"'),
        CLEAN.replace("subject,onset,trial_type", " Subject , ONSET,Trial Type"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("\n", ",\n"),
        "Events of the pilot, second try\n\n" + CLEAN,
    ],
)
def test_variants_read_as_the_clean_table(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert read_table(tmp_path / "t.csv").to_dict("records") == ROWS


def test_a_windows_code_page_is_read_and_named(tmp_path):
    (tmp_path / "t.csv").write_bytes(CLEAN.encode("cp1252"))
    with pytest.warns(MegjaxWarning, match="Windows-1252: line 2"):
        assert read_table(tmp_path / "t.csv").to_dict("records") == ROWS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset,label\n1,5,a\n", "Line 2 .* more cells"),
        ("onset\tlabel\n1,234\ta\n", "decimal or a thousands separator"),
        ("onset;label\n1.234,5;a\n", "decimal or a thousands separator"),
        ("onset,label\nsoon,a\n", "'soon' on line 2 is not a number"),
        ("onset,label,Label\n1,a,b\n", "more than once"),
        ('onset,label\n1,"a\n2,b\n', "not closed"),
        ("1,a\n2,b\n", "no header"),
        ("", "no header"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(MegjaxError, match=message):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_in_other_encodings(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes("[train]\r\nepochs = 3 # é\r\n".encode(encoding))
    assert read_config(tmp_path / "c.toml") == {"train": {"epochs": 3}}


@pytest.mark.parametrize(
    ("text", "message"),
    [("x = 0,5", "decimal point"), ("#" * 2**21, "larger than 1 MiB")],
    ids=["comma", "size"],
)
def test_bad_configs_are_named(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(MegjaxError, match=message):
        read_config(tmp_path / "c.toml")


def test_assignments_keep_leading_zeros():
    words = ["a=01", "b=[01,02]", "c=1e-3", "d=none", "e=true", "f=[4, 5]"]
    assert parse_assignments(words) == {
        "a": "01",
        "b": ["01", "02"],
        "c": 0.001,
        "d": None,
        "e": True,
        "f": [4, 5],
    }


EVENTS = "onset\tduration\ttrial_type\tvalue\n1.5\t0\tface\t1\n3.25\t0\thouse\t2\n5.0\t0\tface\t1\n"


@pytest.mark.parametrize(
    "text",
    [
        EVENTS,
        '"' + EVENTS.replace("\t", '"\t"').replace("\n", '"\n"')[:-1],
        EVENTS.replace("onset", "ONSET").replace("trial_type", "TRIAL_TYPE"),
        EVENTS.replace("\t", " \t"),
        EVENTS.replace("\n", "\n   \n"),
        "A report\t\t\t\n\t\t\t\n" + EVENTS,
        EVENTS.replace("\t", ";"),
        EVENTS.replace("\t", "  "),
        EVENTS.replace("face", "face\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}", 1),
    ],
)
def test_events_in_bids_read_as_the_clean_table(tmp_path, text):
    store = prepare(in_bids(tmp_path / "bids", make_raw(noise(8)), events=text), tmp_path)
    assert labels_of(store) == ["face", "house", "face"]
    assert store.trials["onset"].tolist() == [1.5, 3.25, 5]


@pytest.mark.parametrize("options", [{}, {"events": ["face", "house"]}])
def test_two_spellings_of_a_label_are_pointed_out(tmp_path, options):
    root = in_bids(tmp_path / "bids", make_raw(noise(8)), events=EVENTS.replace("face", "FACE", 1))
    with pytest.warns(MegjaxWarning, match="'FACE', 'face' differ only in case"):
        prepare(root, tmp_path, **options)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["caf\u00e9", "cafe\u0301"], ["caf\u00e9"] * 2),
        (["5.12E-01", "1.25E+00", "1e-3", "n/a", "NA"], [0.512, 1.25, 0.001, None, None]),
        (["2e1", "3"], ["2e1", 3]),
        (["01", "1.0", "null"], ["01", 1, "null"]),
        (["1", "null", "\N{MINUS SIGN}2"], [1, None, -2]),
        (["12345678901234567", "12345678901234568"], [12345678901234567, 12345678901234568]),
    ],
)
def test_cells_are_numbers_only_where_that_loses_nothing(tmp_path, cells, values):
    (tmp_path / "t.csv").write_text("label\n" + "\n".join(cells), encoding="utf-8")
    assert read_table(tmp_path / "t.csv")["label"].tolist() == values


@given(
    rows=st.lists(
        st.tuples(st.floats(-1e6, 1e6), st.text('xyzé ,;\t"', min_size=1).map(lambda t: f"a{t}b")),
        min_size=1,
    ),
    delimiter=st.sampled_from("\t,|"),
)
def test_what_pandas_writes_is_read_back(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    pd.DataFrame(rows, columns=["onset", "label"]).to_csv(path, sep=delimiter, index=False)
    table = read_table(path)
    assert list(table.itertuples(index=False, name=None)) == rows
    assert table.index.tolist() == list(range(2, len(rows) + 2))


@given(
    rows=st.lists(
        st.tuples(*[st.sampled_from(["", " ", "1", "2.5 ", "é", "n/a"])] * 3), min_size=1
    ),
    piece=st.sampled_from([1, 12, 1000]),
)
def test_the_fast_split_gives_the_csv_modules_table(tmp_path_factory, rows, piece):
    path = tmp_path_factory.getbasetemp() / "even.csv"
    path.write_text("\n".join(map(",".join, [("label", "a", "b"), *rows])), encoding="utf-8")
    with mock.patch.object(tables, "_CHARACTERS_AT_ONCE", piece):
        found = read_table(path)
    with mock.patch.object(tables, "_split_even", return_value=None):
        pd.testing.assert_frame_equal(found, read_table(path))


def test_one_stray_cell_among_measurements_is_named(tmp_path):
    (tmp_path / "t.csv").write_text("label,rt\na,0.5\nb,#DIV/0!\na,0.7\nb,0.8\n")
    with pytest.warns(MegjaxWarning, match="rt '#DIV/0!' on line 3 is not a number"):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (",01,NA,é\n01,0,0.5,2\nNA,0.5,,1\né,2,1,0\n", "utf-8"),
        ("class;01;NA;é\r\n01;0,0;0,5;2,0\r\nNA;0,5;;1,0\r\né;2,0;1,0;0,0\r\n", "utf-8-sig"),
        ("My model\t\t\t\n\n\t01\tNA\té\n01\t0\t0.5\t2\nNA\t0.5\tn/a\t1\né\t2\t1\t0\n\n", "utf-16"),
    ],
)
def test_a_matrix_is_read_as_spreadsheets_save_it(tmp_path, text, encoding):
    (tmp_path / "model.csv").write_bytes(text.encode(encoding))
    found = read_matrix(tmp_path / "model.csv")
    assert list(found.index) == list(found.columns) == ["01", "NA", "é"]
    np.testing.assert_array_equal(found, [[0, 0.5, 2], [0.5, np.nan, 1], [2, 1, 0]])


@pytest.mark.parametrize(
    ("text", "cause"), [("", "no cells"), (",a,b\na,0,1\nb,far,0", "'far' on line 3")]
)
def test_a_faulty_matrix_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "model.csv").write_text(text)
    with pytest.raises(MegjaxError, match=cause):
        read_matrix(tmp_path / "model.csv")
