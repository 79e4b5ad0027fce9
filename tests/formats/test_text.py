import codecs

import numpy as np
import pytest

from sdrskg.errors import InputError
from sdrskg.formats.text import read_text

TEXT = "name = 'Büro 20 °C'\nsnr_db = -3.5\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_every_encoding_and_line_ending_gives_the_same_text(tmp_path, encoding, ending):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a", 1000) == TEXT


def test_doubled_marks_and_padding_are_dropped(tmp_path):
    (tmp_path / "a").write_bytes(2 * codecs.BOM_UTF8 + TEXT.encode() + bytes(50))
    assert read_text(tmp_path / "a", 1000) == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (bytes(99), "not a text"),
        (np.random.default_rng(0).bytes(900), "not a text"),
        (b"a" * 1001, "limit"),
    ],
    ids=["empty", "zeros", "noise", "large"],
)
def test_refusals_name_the_cause(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a", 1000)


def test_a_folder_or_a_missing_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, 1000)
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "a", 1000)
