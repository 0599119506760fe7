import bz2
import gzip
import lzma

import numpy as np
import pytest

from jaxl0.io import load_libsvm

TEXT = "1 1:0.5 3:2\n-1 2:-1\n"
FORMS = {
    "plain": TEXT.encode(),
    "bz2": bz2.compress(TEXT.encode()),
    "gz": gzip.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "bom": TEXT.encode("utf-8-sig"),
    "utf16": TEXT.encode("utf-16"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "comments": "# caf\u00e9\n\n+1 1:.5 3:2 # first\n-1\t2:-1".encode(),
    "from_zero": b"1 0:0.5 2:2\n-1 1:-1\n",
}


@pytest.fixture
def written(tmp_path):
    def write(content, name="data"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(written, form):
    X, y = load_libsvm(written(FORMS[form], f"data.{form}"))
    assert X.toarray().tolist() == [[0.5, 0, 2], [0, -1, 0]] and y.tolist() == [1, -1]


def test_a_test_file_gets_the_training_width_and_numbering(written):
    train = written(FORMS["from_zero"])
    with pytest.warns(UserWarning, match="only one of"):
        assert load_libsvm(train, written(b"1 1:7\n", "few"))[2].toarray().tolist() == [[0, 7, 0]]
    with pytest.warns(UserWarning, match="1 entries beyond"):
        X_test = load_libsvm(train, written(b"1 2:7 9:1\n", "wide"), zero_based=True)[2]
    np.testing.assert_array_equal(X_test.toarray(), [[0, 0, 7]])
    assert load_libsvm(train, n_features=5)[0].shape == (2, 5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode() * 3 + b"1 2:x\n" + TEXT.encode(), "line 7"),
        (b"1 1:1\n1 3:1 2:1\n", "line 2.*ascending"),
        (b"1 1:1\n1 1:nan\n", "line 2.*NaN"),
        (FORMS["gz"][:-6], "cut short"),
        (b"", "empty"),
    ],
    ids=["word", "order", "nan", "truncated", "empty"],
)
def test_faults_name_their_place(written, content, message):
    with pytest.raises(ValueError, match=message):
        load_libsvm(written(content))
