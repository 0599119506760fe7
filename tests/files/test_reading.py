"""Tables as people save them: the same numbers, or a message that names the cause."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

from jaxl0._cli.main import parser
from jaxl0._cli.opening import open_data
from jaxl0._files.delimited import parse_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(header is taken|not UTF-8)")

TEXT = "Größe,town,y\n1.5,Köln,1200\n-2.25,Nice,2\n0.5,Köln,3\n4,Nice,4.5\n7,Köln,5\n8,Nice,6\n"
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": TEXT.encode("utf-16-be"),
    "utf32": TEXT.encode("utf-32"),
    "cp1252": TEXT.encode("cp1252"),
    "decomposed": TEXT.replace("ö", "o\u0308"),
    "gzip": gzip.compress(TEXT.encode()),
    "decimal commas": EUROPEAN,
    "grouped by points": EUROPEAN.replace("1200", "1.200"),
    "grouped by commas": TEXT.replace("1200", '"1,200"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "blank rows": TEXT.replace("\n", "\n\n,,\n"),
    "title": "Survey of 2020\n\n" + TEXT,
    "padded title": "Survey, final;;\n;;\n" + EUROPEAN,
    "title with a comma": "Sales, March 2024\n" + TEXT,
    "comment": "# made by hand, twice\n" + TEXT,
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "separated by spaces": TEXT.replace(",", "   "),
    "quoted and padded": TEXT.replace(",Nice,", ', "Nice" ,'),
    "spaces": TEXT.replace(",", " , ").replace("-", "\u2212"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, *flags):
        file = tmp_path / "t.csv"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        args = parser().parse_args(["fit", str(file), "--target", "y", *flags])
        return open_data(str(file), args).training(args)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(read, form):
    data = read(FORMS[form])
    assert [feature.name for feature in data.features] == ["Größe", "town=Nice"]
    assert data.X.T.tolist() == [[1.5, -2.25, 0.5, 4, 7, 8], [0, 1, 0, 1, 0, 1]]
    assert data.y[:, 0].tolist() == [1200, 2, 3, 4.5, 5, 6]


def with_column(name, cells):
    return "".join(
        f"{c},{line}\n" for c, line in zip([name, *cells], TEXT.splitlines(), strict=True)
    )


FAULTS = [
    (TEXT.replace("0.5", "half"), "line 4, column 'Größe': 'half' is not a number.*--categorical"),
    (TEXT.replace("4,Nice", "4,nice"), "line 5, column 'town': 'nice' is spelt in another case"),
    (TEXT.replace("0.5", "1e999"), "line 4.*too large"),
    (TEXT.replace("0.5", '"0,5"'), "line 4.*decimal mark"),
    (with_column("rate", ["5%", "7%", "7"] * 2), "line 4.*usual unit"),
    (with_column("day", ["01/02/2024", "03/02/2024"] * 3), "line 2.*which is the day"),
    (with_column("day", ["2024-01-02", "2024-01-03", "soon"] * 2), "line 4.*not a date"),
    (with_column("town", "ababab"), "two columns named 'town'"),
    ("x;y\n1.234;1\n2.345;2\n", "line 2.*--decimal"),
    (TEXT + "9,Nice\n", "line 8 has 2 cells"),
    (TEXT + "9,Nice,1,1\n", "line 8 has 4 cells"),
    (TEXT + "18.75,Total,1220.5\n", "line 8 looks like a row of totals"),
    (TEXT.replace("-2.25,", '-2.25,"'), "line 3.*quotation mark"),
    (TEXT.replace("4,Nice", '4,"Ni"ce'), "line 5.*quotation mark"),
    ('y,note\n1,a\n2,"b\n3,c\n4,"d\n5,e\n', "line 3.*quotation mark"),
    ('y,note\n1,a\n2,"b\n3,c\n4,d"\n5,e\n', "line 3.*hide a row"),
    ("y,2019,2020\nx,1,2\nz,5,3\n", "line 1 holds numbers that could be column names"),
    (TEXT.replace("y\n", "z\n"), "no column 'y'; its columns are Größe, town, z"),
    (TEXT.encode() + b"1,K\xf6ln,1\n", "line 8 has a byte that is not UTF-8"),
    (b"PK\x03\x04", "save the table as CSV"),
    (b"PAR1\0\0", "damaged or cut short"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=range(len(FAULTS)))
def test_faults_name_the_place_and_the_remedy(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ('x,mark,y\n1,",10\n2,",20\n3,a,30\n', "may hide a row"),
        ("x\ty\n987\t1\n1.234\t2\n", "if it groups thousands"),
        (with_column("load", ["12 kg", "5 kg"] * 3), "read as 2 categories"),
        (with_column("userid", "819274"), "could be an ID"),
        (with_column("name", "abcdef"), "'name' is left out as an ID.* 6 different.*--categorical"),
        (with_column("PlayerId", "819274"), "'PlayerId' is left out as an ID.*--numeric"),
        (with_column("", "012345"), "'Unnamed: 0' is left out as an ID"),
        (with_column("void", [""] * 6), "all its 6 cells are missing"),
        (TEXT.replace("4,Nice", "4,NA"), "1 cells of 'NA', kept as the level 'NA'"),
        (TEXT.replace("4.5", "?"), "1 of 6 rows are left out.*'y' in 1"),
        (TEXT.replace("4,Nice", "4,Nice."), "keeps 'Nice' and 'Nice.' apart"),
        (TEXT.replace("4,Nice", "4,\uff2eice"), "keeps 'Nice' and '\uff2eice' apart"),
    ],
    ids=range(12),
)
def test_doubts_get_a_note(read, content, note):
    with pytest.warns(UserWarning, match=note):
        read(content)


def test_the_remedies_work(read):
    assert read(with_column("id", "819274"), "--drop", "id").X.shape == (6, 2)
    assert read(with_column("id", "819274"), "--numeric", "id").X[0, 0] == 8
    assert read(with_column("zone", "123123"), "--categorical", "zone").X.shape == (6, 5)
    assert read("x;y\n1.234;1\n2.345;2\n", "--decimal", ",").X[0, 0] == 1234
    assert read("a,b\nx,y\n1,2\n3,4\n", "--header-line", "2").y[:, 0].tolist() == [2, 4]
    city = "\u0433\u043e\u0440\u043e\u0434"
    assert read(f"{city},y\n1,2\n".encode("cp1251"), "--encoding", "cp1251").feature(0).name == city


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["5%", "-7.5 %"], [0.05, -0.075]),
        (['"$1,200.50"', "($3.00)"], [1200.5, -3]),
        (["-€4", "7 €"], [-4, 7]),
        (["1970-01-03", "1970-02-01 12:00:00"], [2, 31.5]),
        (["03/01/1970", "31/01/1970"], [2, 30]),
        (["1/3/1970", "1/31/1970 6:00 PM"], [2, 30.75]),
        (["1970-01-03T00:00Z", "1970-01-03T03:00-03:00"], [2, 2.25]),
        (["2.5", "NA"], [2.5, 2.5]),
    ],
)
def test_amounts_dates_and_gaps_become_numbers_with_a_note(read, cells, values):
    with pytest.warns(UserWarning, match="column 'z' has [36] "):
        np.testing.assert_allclose(read(with_column("z", cells * 3)).X[:2, 0], values)


def test_missing_cells_can_drop_their_rows_or_stop_the_command(read):
    content = TEXT.replace("0.5", "").replace("4,Nice", "4,NA")
    with pytest.warns(UserWarning, match="2 of 6 rows are left out"):
        assert read(content, "--missing", "drop").y.ravel().tolist() == [1200, 2, 5, 6]
    with pytest.raises(ValueError, match="line 4, column 'Größe': the empty cell is a missing"):
        read(content, "--missing", "error")


@pytest.mark.parametrize("cell", ["a,b\nc,d,e", "x" * 200_000, 'say "a;b"', "a;b"], ids=range(4))
def test_a_quoted_cell_is_read_as_rfc_4180_says(read, cell):
    quoted = '"' + cell.replace('"', '""') + '"'
    data = read(f"x,{quoted.replace(chr(10), '')},y\n1,{quoted},2\n3,{quoted},4\n5,A,7\n")
    assert [term.level for term in data.features] == [None, cell]
    assert data.X.T.tolist() == [[1, 3, 5], [1, 1, 0]]


@pytest.mark.parametrize(
    "text", ["town\nLe Mans\nSan Remo\n", "home town\nLe Mans\n", "a b\n1\n2\n"]
)
def test_a_single_column_is_not_split_at_its_spaces(text):
    name, *cells = text.splitlines()
    assert parse_table(text, "t.csv").columns[name].to_pylist() == cells


def test_row_names_as_r_writes_them(read):
    rows = [f'"{i}" {line.replace(",", " ")}' for i, line in enumerate(TEXT.splitlines()[1:], 1)]
    with pytest.warns(UserWarning, match="left out as an ID"):
        data = read("\n".join(['"Größe" "town" "y"', *rows]))
    assert data.X.tolist() == read(TEXT).X.tolist()


def test_parquet_and_a_named_sheet(read):
    frame, parquet, book = pd.read_csv(io.StringIO(TEXT)), io.BytesIO(), io.BytesIO()
    frame.astype({"town": "category"}).to_parquet(parquet)
    with pd.ExcelWriter(book) as writer:
        frame[:2].to_excel(writer, sheet_name="draft", index=False)
        frame.to_excel(writer, sheet_name="final", index=False)
    for data in (read(parquet.getvalue()), read(book.getvalue(), "--sheet", "final")):
        assert data.features == [term._replace(decimal=None) for term in read(TEXT).features]
        assert data.X.tolist() == read(TEXT).X.tolist()
    with pytest.raises(ValueError, match="its sheets are draft, final"):
        read(book.getvalue(), "--sheet", "other")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_too_large_for_memory_is_refused_with_its_need(read, pack, monkeypatch):
    monkeypatch.setattr("jaxl0._runtime.memory.capacity", lambda: 1e8)
    with pytest.raises(MemoryError, match=r"needs about 0\.[2-4] GB"):
        read(pack(b"x,y\n" + b"1,2\n" * 15_000_000))
