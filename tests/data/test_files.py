import bz2
import gzip
import json
import lzma
from contextlib import suppress

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alft.configs.data_settings import Source
from alft.data.columns.reading import SheetReader
from alft.data.formats import decoding
from alft.data.formats.files import read_rows
from alft.errors import InputError

ROWS = [("Café: 1, 2; or “3”?", "007"), ('Say "half".\nBriefly.', "1/2"), ("Cost?", "1.50")]
RECORDS = [{"question": question, "answer": answer} for question, answer in ROWS]
CSV = 'question,answer\n"Café: 1, 2; or “3”?",007\n"Say ""half"".\nBriefly.",1/2\nCost?,1.50\n'
JSONL = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
CHAT = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "1+1?"}]


def separated(mark):
    return CSV.replace("n,a", f"n{mark}a").replace('",', f'"{mark}').replace("?,", f"?{mark}")


def read(folder, name, content, encoding=None, **columns):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    reader = SheetReader(Source(encoding=encoding, **columns))
    return [(e.question, e.answer) for e in reader.read(name, reader.rows(path)).examples]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("name", "text"), [("a.csv", CSV), ("a.jsonl", JSONL)], ids=["csv", "jsonl"]
)
def test_encodings_and_line_endings(tmp_path, name, text, encoding, newline):
    assert read(tmp_path, name, text.replace("\n", newline).encode(encoding)) == ROWS


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("semicolons.csv", separated(";")),
        ("sep line.CSV", "sep=;\n" + separated(";")),
        ("tabs.tsv", separated("\t")),
        ("titled.csv", "My questions, spring\n,\n" + CSV),
        ("blank rows.csv", "\n" + CSV.replace("007\n", "007\n,\n\n") + " ,\n"),
        ("shouting.csv", CSV.replace("question,answer", "PROBLEM , Final Answer")),
        ("spare column.csv", CSV.replace("answer\n", "answer,\n").replace("007\n", "007,\n")),
        ("list.json", json.dumps(RECORDS, indent=2)),
        ("wrapped.json", json.dumps({"version": 1, "data": RECORDS})),
        ("lines.json", JSONL),
        ("spaced.jsonl", "\n" + JSONL.replace("}\n", "}\n \n").replace('"1.50"', "1.50")),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_files_as_people_save_them(tmp_path, name, text):
    assert read(tmp_path, name, text) == ROWS


def test_parquet(tmp_path):
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(RECORDS), tmp_path / "whole.parquet")
    content = (tmp_path / "whole.parquet").read_bytes()
    assert read(tmp_path, "a.parquet", content) == ROWS
    with pytest.raises(InputError, match="not a complete Parquet file"):
        read(tmp_path, "a.parquet", content[:-9])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Dvořák?", "cp1250"), ("Größe?", "cp1252"), ("Сколько?", "cp1251"), ("3个加4个?", "gbk")],
)
def test_a_code_page_is_never_guessed(tmp_path, text, encoding):
    content = f"question\n{text}\n"
    with pytest.raises(InputError, match=r"line 2: this is not valid UTF-8.*data\.encoding"):
        read(tmp_path, "a.csv", content.encode(encoding))
    assert read(tmp_path, "a.csv", content.encode(encoding), encoding) == [(text, None)]
    for marked in ("utf-8-sig", "utf-16", "utf-32"):  # A byte-order mark outranks the setting.
        assert read(tmp_path, "a.csv", content.encode(marked), encoding) == [(text, None)]


@pytest.mark.parametrize(
    ("suffix", "pack"),
    [
        (".gz", gzip.compress),
        (".bz2", bz2.compress),
        (".xz", lzma.compress),
        (".zst", lambda raw: pyarrow.compress(raw, "zstd", asbytes=True)),
    ],
)
def test_compressed_files(tmp_path, suffix, pack):
    assert read(tmp_path, f"a.jsonl{suffix}", pack(JSONL.encode())) == ROWS
    assert read(tmp_path, f"a.tsv{suffix}", pack(separated("\t").encode())) == ROWS
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, f"a.jsonl{suffix}", pack(JSONL.encode())[:-9])


def test_chats_bare_prompts_named_columns_and_a_label_of_zero(tmp_path):
    assert read(tmp_path, "a.jsonl", json.dumps({"messages": CHAT, "gold": 0})) == [(CHAT, "0")]
    quoted = json.dumps(CHAT).replace('"', '""')
    assert read(tmp_path, "a.csv", f'prompt\n"{quoted}"\n') == [(CHAT, None)]
    assert read(tmp_path, "a.json", '["a", "b\u2028c"]') == [("a", None), ("b\u2028c", None)]
    assert read(
        tmp_path, "a.csv", "Frage;Wert\nx;3\n", prompt_column="frage", label_column="wert"
    ) == [("x", "3")]


def test_a_row_with_no_label_is_kept_and_reported(tmp_path, caplog):
    assert read(tmp_path, "a.csv", "question,answer\na,1\nb,\n") == [("a", "1"), ("b", None)]
    assert "1 of 2 rows have no answer" in caplog.text and "line 3" in caplog.text


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "has no rows"),
        ("a.csv", "question,answer\n", "has no rows"),
        ("a.csv", "What is 1+1?,2\n", "line 1: no header"),
        ("a.csv", CSV + "One, two?,3\n", "line 6: 3 fields, where the header has 2"),
        ("a.csv", CSV + "Total\n", "line 6: 1 fields"),
        ("a.csv", CSV + CSV, "line 6: the header again"),
        ("a.csv", CSV + '"Cut off', "line 6: a quoted field is not closed"),
        ("a.csv", CSV + ",4\n", "line 6: the prompt in 'question' is empty"),
        ("a.csv", "question,Question\na,b\n", "two columns are named"),
        ("a.csv", "question,prompt\na,b\n", "both 'question' and 'prompt'"),
        ("a.csv", CSV.encode() + b"\xe9,1\n", "line 6: this is not valid UTF-8"),
        ("a.csv", b"PK\x03\x04", "workbook"),
        ("a.jsonl", JSONL + '{"question": "cut', "line 4: not valid JSON"),
        ("a.jsonl", JSONL + '{"answer": 1}', "line 4: the prompt in 'question' is empty"),
        ("a.jsonl", JSONL + "7", "line 4: a row must be an object"),
        (
            "a.jsonl",
            '{"question": "a", "question": "b"}',
            "line 1: the key 'question' is there twice",
        ),
        ("a.jsonl", '{"q": "a"}', "data.prompt_column"),
        ("a.jsonl", '{"question": "a", "answer": [1, 2]}', "must be one value"),
        ("a.jsonl", '{"question": "\\ud83d"}', "half of a character"),
        (
            "a.jsonl",
            json.dumps([*CHAT, {"role": "assistant", "content": "2"}]),
            "end with the user",
        ),
        ("a.xlsx", "", "must end in"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_what_is_broken_or_ambiguous_is_named_with_its_line(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(tmp_path, name, content)
    assert name in str(refusal.value)


@pytest.mark.filterwarnings("ignore::alft.errors.AlftWarning")
@given(
    st.sampled_from([("a.csv", CSV), ("a.jsonl", JSONL)]),
    st.integers(0, 150),
    st.binary(max_size=4),
)
def test_a_damaged_file_gives_rows_or_a_refusal(tmp_path_factory, sample, position, junk):
    name, text = sample
    with suppress(InputError):
        assert read(
            tmp_path_factory.getbasetemp(),
            name,
            text.encode()[:position] + junk + text.encode()[position + 2 :],
        )


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".zst"])
def test_a_compressed_file_that_expands_past_the_limit_is_refused(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(decoding, "ANY_MIB", 1)
    with pyarrow.output_stream(path := tmp_path / f"a.jsonl{suffix}") as stream:
        stream.write(b" " * (3 << 20))
    with pytest.raises(InputError, match="unpacks to over 1 MiB and over 200 times"):
        read_rows(path)


@pytest.mark.parametrize("depth", [60, 100_000])
def test_a_row_that_is_nested_too_deeply_is_refused(tmp_path, depth):
    (path := tmp_path / "a.jsonl").write_text('"Q"\n{"a": ' + "[" * depth + "]" * depth + "}")
    with pytest.raises(InputError, match="line 2: this is nested over 50 levels"):
        read_rows(path)
