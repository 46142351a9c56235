import gzip

import pytest

from pdmpjax.io import _xml

BODY = '\n<p:model xmlns:p="urn:p" name="5 µM">\n</p:model>'


def written(folder, data):
    (path := folder / "file.xml").write_bytes(data)
    return path


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"]
)
def test_the_text_is_the_same_however_it_was_saved_or_declared(tmp_path, encoding, line_end):
    for declared in ("UTF-8", "UTF-16", "ISO-8859-1", "unheard-of"):
        text = f'<?xml version="1.0" encoding="{declared}"?>{BODY}'.replace("\n", line_end)
        path = written(tmp_path, text.encode(encoding))
        assert (_xml.read_xml(path), _xml.root_name(path)) == (BODY, "model")


REFUSED = {
    "is empty": b" \n",
    "not an XML file": b"time,X\n0,1",
    "not well-formed XML.*line 2": b"<a>\n<b></a>",
    "compressed": gzip.compress(b"<a/>"),
    "DOCTYPE": b'<!DOCTYPE a [<!ENTITY x "xx"><!ENTITY y "&x;&x;">]><a>&y;</a>',
    "DOCTYPE, on line 2": '\n<!DOCTYPE a SYSTEM "other.dtd"><a/>'.encode("utf-16"),
    "deeper than the limit": b"<a>" * 201 + b"</a>" * 201,
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_contents_are_refused(tmp_path, message):
    with pytest.raises(ValueError, match=rf"file\.xml.*{message}"):
        _xml.read_xml(written(tmp_path, REFUSED[message]))


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ELEMENTS"])
def test_a_file_past_a_limit_of_size_is_refused(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(_xml, limit, 10)
    with pytest.raises(ValueError, match="than the limit"):
        _xml.read_xml(written(tmp_path, b"<a>" + b"<b/>" * 10 + b"</a>"))


def test_what_is_not_a_file_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="no file"):
        _xml.read_xml(tmp_path / "absent.xml")
    with pytest.raises(ValueError, match="is a folder"):
        _xml.read_xml(tmp_path)
    with pytest.raises(ValueError, match="not XML text"):
        _xml.read_xml("<sbml/>")
