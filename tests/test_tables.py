"""Tables as people save them: the same numbers, or a message that names the cause."""

import gzip

import pytest

from jaxl0._cli.datasets import open_data
from jaxl0._cli.main import parser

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
    (TEXT.replace("0.5", ""), "line 4, column 'Größe': the empty cell is a missing value; fill"),
    (TEXT.replace("4,Nice", "4,NA"), "line 5, column 'town': 'NA' is a missing value"),
    (TEXT.replace("4,Nice", "4,nice"), "line 5, column 'town': 'nice' is spelt in another case"),
    (TEXT.replace("0.5", "1e999"), "line 4.*too large"),
    (TEXT.replace("0.5", '"0,5"'), "line 4.*decimal mark"),
    (with_column("name", "abcdef"), "'name' looks like an ID.*--drop"),
    (with_column("PlayerId", "819274"), "'PlayerId' looks like an ID.*--numeric"),
    (with_column("", "012345"), "'Unnamed: 0' looks like an ID"),
    (with_column("rate", ["5%", "7%"] * 3), "line 2.*number with a symbol"),
    (with_column("town", "ababab"), "two columns named 'town'"),
    ("x;y\n1.234;1\n2.345;2\n", "line 2.*--decimal"),
    (TEXT + "9,Nice\n", "line 8 has 2 cells"),
    (TEXT + "9,Nice,1,1\n", "line 8 has 4 cells"),
    (TEXT + "18.75,Total,1220.5\n", "line 8 looks like a row of totals"),
    (TEXT.replace("-2.25,", '-2.25,"'), "line 3.*quotation mark"),
    (TEXT.partition("\n")[2], "line 1 holds numbers"),
    (TEXT.replace("y\n", "z\n"), "no column 'y'; its columns are Größe, town, z"),
    (TEXT.encode() + b"1,K\xf6ln,1\n", "line 8 has a byte that is not UTF-8"),
    (b"PK\x03\x04", "save the table as CSV"),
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
        (with_column("load", ["12 kg", "5 kg"] * 3), "read as categories"),
        (with_column("userid", "819274"), "could be an ID"),
    ],
    ids=["quote", "thousands", "unit", "id"],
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
