"""Sparse tensors as text: `read_tns` and `write_tns`."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
import pyttb
from fixtures.small import without_x64

import jaxtucker as jt
from jaxtucker.io import tns

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "2 3 1 -2.25\n1 1 1 1.5\n4 2 2 1000\n"
CSV = CLEAN.replace(" ", ",")
HEADER = "sptensor\n3\n6 5 4\n3\n"
INDICES, VALUES = [[1, 2, 0], [0, 0, 0], [3, 1, 1]], [-2.25, 1.5, 1000]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.tns"


@pytest.fixture
def read(path):
    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jt.read_tns(path, **options)

    return read


@pytest.fixture(params=["whole", "in pieces"])
def pieces(request, monkeypatch):
    """Large files are read and written in pieces. Make small ones so too."""
    if request.param == "in pieces":
        monkeypatch.setattr(tns.text, "PIECE", 64)
        monkeypatch.setattr(tns.write, "_ROWS", 2)


def content(obs):
    return obs.shape, obs.indices.tolist(), obs.values.tolist()


def observations(values=VALUES, **options):
    return jt.Observations.from_coo(INDICES, values, (6, 5, 4), **options)


def test_the_shape_is_the_headers_or_the_given_one_or_the_largest_index(read):
    assert content(read(CLEAN)) == ((4, 3, 2), INDICES, VALUES)
    assert content(read(CLEAN, shape=[6, 5, 4])) == ((6, 5, 4), INDICES, VALUES)
    assert content(read(HEADER + CLEAN)) == ((6, 5, 4), INDICES, VALUES)


def test_base_zero(read):
    assert content(read(CLEAN, base=0)) == ((5, 4, 3), [[2, 3, 1], [1, 1, 1], [4, 2, 2]], VALUES)
    assert content(read("i,j,v\n0,1,2\n", base=0)) == ((1, 2), [[0, 1]], [2])
    assert content(read("0 0 7\n", base=0)) == ((1, 1), [[0, 0]], [7])


SAVED = {
    "no last newline": CLEAN.strip(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "end of file mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(" ", "\t"),
    "aligned": "  " + CLEAN.replace(" ", "   ").replace("\n", " \n  "),
    "commas": CSV,
    "commas and spaces": CLEAN.replace(" ", ", "),
    "trailing commas": "i,j,k,value,\n" + CSV.replace("\n", ",\n"),
    "a space before the value": "2,3,1, -2.25\n1,1,1, 1.5\n4,2,2, 1000\n",
    "leading zeros": "02,03,01,-2.25\n01,01,01,01.5\n04,02,02,01000\n",
    "a title with commas": "Ratings, by week, final\n" + CSV,
    "whole lines in quotes": "".join(f'"{line}"\n' for line in CSV.splitlines()),
    "semicolons": "sep=;\n" + CLEAN.replace(" ", ";"),
    "quotes": "".join('"' + line.replace(" ", '","') + '"\n' for line in CLEAN.splitlines()),
    "comments": "# 1 2 3 4\n% 5\n" + CLEAN.replace("1.5\n", "1.5 # a, b; c\n# more\n// 1 1 2 9\n"),
    "blank lines": "\n \n" + CLEAN.replace("\n", "\n\n\t\n"),
    "empty rows": CSV.replace("\n", "\n,,,\n"),
    "header row": "i j k value\n" + CLEAN,
    "title and header row": "Ratings, by week\n\nuser,film,week,rating\n" + CSV,
    "numbers in the header row": "mode 1\tmode 2\tmode 3\tvalue\n" + CLEAN.replace(" ", "\t"),
    "numbered header row": "0,1,2,3\n" + CSV,
    "partly numbered header row": "0,1,2,value\n" + CSV,
    "header of a Series": "i,j,k,0\n" + CSV,
    "header of a Series without names": ",,,0\n" + CSV,
    "commented header and entry": "#i,j,k,value\n#1,2,2,7\n#####\n" + CSV,
    "comments in capitals": "#DIMS 4 3 2\n### ### ###\n" + CLEAN.replace("1.5", "1.5 #TODO"),
    "a name that starts with a number": "i,j,k,2024 sales\n" + CSV,
    "header of a Series between tabs": "\t\t\t0\n" + CLEAN.replace(" ", "\t"),
    "a title with a year": "Ratings 2024\n" + CSV,
    "tabs and spaces": CLEAN.replace(" ", "\t\t", 4),
    "savetxt": "2.0e+00 3.0e+00 1.0e+00 -2.25e+00\n1.0 1.0 1.0 +1.5\n4 2 2 1E3\n",
    "minus sign": CLEAN.replace("-", "−"),
    "joined files": "\ufeff" + CLEAN.replace("\n", "\n\ufeff", 1),
    "code page": ("# mesuré\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of UTF-16": gzip.compress(CLEAN.encode("utf-16")),
} | {name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(read, pieces, name):
    assert content(read(SAVED[name])) == ((4, 3, 2), INDICES, VALUES)


def test_a_toolbox_file_from_windows(read):
    text = ("% exported\n" + HEADER + "\n" + CLEAN).replace("\n", " \r\n").replace("5 4", "5\t4")
    assert content(read(text.encode("utf-16"))) == ((6, 5, 4), INDICES, VALUES)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2 3", "expected 3 indices and a value, as in line 2, but found 3 fields"),
        ("1 2 1 3 4", "found 5 fields"),
        ("1 x 1 3", "'x' in column 2 is not a number"),
        ("1 2 1 1_0", "'1_0' in column 4 is not a number"),
        ("1 2 1 3,5", "'3,5' in column 4 is not a number; write a decimal point"),
        ("1,2,1,3", "found 1 fields in '1,2,1,3'"),
        ("#N/A 2 1 3", "'#N/A' in column 1 is not a number"),
        ("#DIV/0! #REF! #Num! ####", "'#DIV/0!' in column 1 is not a number"),
        ("#N/A 2 1 35%", "'#N/A' in column 1 is not a number"),
        ("1 2 1 1.#INF", "'1.#INF' in column 4 is not a number"),
        ("i j k value", "'i' in column 1 is not a number"),
        ("1 0 1 3", "index 0 in column 2 is in a file counted from 1; .* base=0"),
        ("1 2 -1 3", "index -1 in column 3 is negative"),
        ("1.5 2 1 3", "index 1.5 in column 1 is not an integer"),
        ("nan 2 1 3", "index nan in column 1 is not an integer"),
        ("4294967297 2 1 3", r"index 4294967297 in column 1 is above 2\*\*31 - 1"),
        ("1 2 1 nan", "the value nan is not finite"),
        ("1 2 1 -inf", "the value -inf is not finite"),
        ("1 1 1 8", r"the coordinate \(1, 1, 1\) repeats line 3; pass duplicates="),
    ],
)
def test_a_bad_line_is_named_with_its_cause(read, pieces, line, cause):
    with pytest.raises(ValueError, match=f"data.tns: line 7: .*{cause}"):
        read(f"# top\n{CLEAN}\n# note\n{line}\n3 3 2 1\n")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (CLEAN, {"shape": (3, 3, 2)}, r"line 3: index 4 in column 1 is beyond the shape \(3, 3, 2\)"),
        (CLEAN, {"shape": (4, 3, 2), "base": 0}, "line 1: index 3 in column 2 is beyond .* counted from 0"),
        (CLEAN, {"shape": (4, 3)}, r"line 1: expected 2 indices and a value, for the shape \(4, 3\)"),
        (CLEAN, {"base": 2}, "0 or 1, not 2"),
        (CLEAN, {"duplicates": "max"}, "duplicates must be one of"),
        (HEADER + CLEAN.replace("4 2 2", "4 6 2"), {}, "line 7: index 6 in column 2 is beyond the shape"),
        (HEADER + CLEAN, {"shape": (7, 5, 4)}, r"states the shape \(6, 5, 4\)"),
        (HEADER + "1 1 1 1\n", {}, "states 3 entries, but there are 1"),
        ("sptensor\n3\n6 5\n3\n" + CLEAN, {}, "line 3: expected the 3 dimensions"),
        ("sptensor\n3\n", {}, "ends before the 3 dimensions"),
        ("ktensor\n3\n", {}, "line 1: this is a Tensor Toolbox ktensor"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", {}, "line 1: .*mmread"),
        ("1 2.5\n", {}, "line 1: an entry needs two or more indices"),
        ("l 1 1 2.5\n" + CLEAN, {}, "line 1: 'l' in column 1 is not a number"),
        (",i,j,value\n0,1,1,2.5\n", {"base": 0}, "line 1: the first column has no name"),
        ("i,j,k,value\n1,1,1,\n2,3,1,\n", {}, "line 2: column 4, 'value', has no number"),
        ("i\tj\tk\tv\n1\t1\t1\t#DIV/0!\n", {}, "line 2: '#DIV/0!' in column 4 is not a number"),
        ("Value,i,j\n5,1,2\n", {}, "the value must come last, but the header has it in column 1"),
        ('1,2,"12,500"\n2,1,"7,250"\n', {}, "line 1: '12,500' in column 3 .* no commas within a number"),
        ('"1,200",2,5\n', {}, "line 1: '1,200' in column 1 .* no commas within a number"),
        (
            "i,j,rating\n1,2,12,5\n2,1,7,25\n",
            {},
            "line 2: .* names 3 columns, .* '12,5', write a decimal point",
        ),
        ("i,j,sold\n1,2,1,234,567.5\n", {}, "line 2: .* '1,234,567.5', .* no commas"),
        ("i j value\n1 2 12 500\n", {}, "line 2: the header row names 3 columns, but there are 4 fields"),
        ("1,2,12,5\n2,1,7,05\n", {}, "line 2: '7,05' looks like one number; .* no commas .* shape="),
        ("1, 2, 12,5\n2, 1, 7,25\n", {}, "line 1: '12,5' looks like one number; .* no commas"),
        ("1;2;12,5\n", {}, "line 1: '12,5' in column 3 .* no commas"),
        ("1,2,12,5\n2,1,0,25\n", {}, "line 2: index 0 .* start of the value, write a decimal point"),
        ("1,2,12,5\n2,1,-7,25\n", {}, "line 2: index -7 .* start of the value, write a decimal point"),
        ("1,2,12\n2,1,7,25\n", {}, "line 2: .* found 4 fields; write a decimal point"),
        ("1,2,12,5\n2,1,7\n", {}, "line 2: .* found 3 fields .* that entry has a comma in its value"),
        ("1,2,12,5\n", {"shape": (2, 2)}, "line 1: .* found 4 fields; write a decimal point"),
        ('"user" "film" "stars"\n"1" 2 3 4.5\n', {}, "line 2: .* names 3 columns.* without row names"),
        ("site,day,count\nsite 1,1,12\n2,2,7\n", {}, "line 2: 'site 1' in column 1 is not a number"),
        ("a,b,2.5\n2,2,7\n", {}, "line 1: 'a' in column 1 is not a number"),
        ("#N/A,2,3.5\n2,2,7\n", {}, "line 1: '#N/A' in column 1 is not a number"),
        ("1 1 2.5\n2,2,7\n3,2,7\n", {}, "line 1: expected 2 indices and a value, as in line 2"),
        ("1\t2\t3\t\n1\t3\t3\t3.5\n", {}, "line 1: expected 3 indices and a value, as in line 2"),
        ("0,1,2\n1,0,2.5\n", {"base": 0}, "line 1: '0,1,2' could name columns or be an entry"),
        (" %%matrixmarket matrix\n 2 2 1\n", {}, "line 1: .*mmread"),
        ("1;1;2\n#NV;2;3,5\n2;2;7\n", {}, "line 2: '#NV' in column 1 is not a number"),
        ("0;1;2,5\n1;1;2\n", {"base": 0}, "line 1: .* could name columns or be an entry"),
        ("i,j,v\nNA,NA,0\n1,1,2\n", {}, "line 2: 'NA' in column 1 is not a number"),
        (" i j v\n1 1 1 2.5\n2 1 2 3.5\n", {}, "line 2: .* names 3 columns.* without row names"),
        ("i\tj\tsales\n1\t1\t1 200\n2\t2\t3 400\n", {}, "line 2: .* names 3 columns"),
        ("1,,12\n", {}, "line 1: column 2 is empty"),
        ("1|2|3.5\n", {}, r"no entries: line 1, '1\|2\|3.5', has no numbers.* set apart by"),
        ("1 " * 14, {}, "line 1: .* at most 12"),
        (gzip.compress(b"1 1 1\n" + b"1 " * 2**22), {}, "line 2: it has more than 4,194,304 characters"),
        (gzip.compress(b"\n" * 2**23), {}, "no entries. They must start within 4,194,304"),
        ("", {}, "no entries"),
        ("# nothing\ni j k value\n", {}, "no entries"),
        (gzip.compress(CLEAN.encode())[:-6], {}, "damaged or incomplete gzip"),
        (bz2.compress(CLEAN.encode()), {}, "not text.* Unpack"),
        (lzma.compress(CLEAN.encode()), {}, "not text.* Unpack"),
    ],
    ids=lambda given: "" if isinstance(given, bytes) else None,
)
def test_bad_files(read, text, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, **options)


@pytest.mark.parametrize(("how", "merged"), [("sum", 4), ("mean", 2), ("first", 1.5), ("last", 2.5)])
def test_repeats_are_merged_on_request(read, how, merged):
    assert content(read(CLEAN + "1 1 1 2.5\n", duplicates=how)) == ((4, 3, 2), INDICES, [-2.25, merged, 1000])


def test_without_x64_indices_stay_exact_and_overflow_is_refused(read):
    with without_x64():
        assert content(read("16777218 1 0.1\n")) == ((2**24 + 2, 1), [[2**24 + 1, 0]], [np.float32(0.1)])
        with pytest.raises(ValueError, match=r"the value 1e\+39 overflows float32"):
            read("1 1 1\n1 2 1e39\n")
        with pytest.raises(ValueError, match="the value 2e-50 underflows float32"):
            read("1 1 1e-50\n1 2 2e-50\n")


def test_the_text_that_is_written(path, pieces):
    jt.write_tns(path, observations())
    assert path.read_text() == CLEAN.replace("1000", "1000.0")
    jt.write_tns(str(path) + ".gz", observations(), base=0, format="toolbox")
    with gzip.open(str(path) + ".gz", "rt") as file:
        assert file.read() == HEADER + "1 2 0 -2.25\n0 0 0 1.5\n3 1 1 1000.0\n"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["data.tns", "data.tns.gz"])
@pytest.mark.parametrize("format", ["frostt", "toolbox"])
@pytest.mark.parametrize("base", [0, 1])
def test_round_trips_keep_every_digit(tmp_path, dtype, name, format, base):
    values = np.array([1 / 3, -np.pi * 1e-30, np.nextafter(dtype(1000), dtype(0))], dtype)
    jt.write_tns(tmp_path / name, observations(values), base=base, format=format)
    shape, indices, found = content(jt.read_tns(tmp_path / name, base=base))
    assert (shape, indices) == ((6, 5, 4) if format == "toolbox" else (4, 3, 2), INDICES)
    np.testing.assert_array_equal(np.array(found, dtype), values)


def test_a_first_entry_is_written_so_that_it_is_no_header(path):
    obs = jt.Observations.from_coo([[0, 1], [1, 0]], np.float32([2, 3]), (2, 2))
    jt.write_tns(path, obs, base=0)
    assert content(jt.read_tns(path, base=0)) == content(obs)


def test_pyttb_reads_our_files_and_we_read_its(path):
    jt.write_tns(path, observations(), format="toolbox")
    theirs = pyttb.import_data(str(path))
    assert (theirs.shape, theirs.subs.tolist(), theirs.vals.ravel().tolist()) == ((6, 5, 4), INDICES, VALUES)
    pyttb.export_data(theirs, str(path))
    assert content(jt.read_tns(path)) == ((6, 5, 4), INDICES, VALUES)


def test_entries_of_weight_zero_are_not_written(path):
    jt.write_tns(path, observations(weights=[1, 0, 1]), format="toolbox")
    assert path.read_text() == "sptensor\n3\n6 5 4\n2\n2 3 1 -2.25\n4 2 2 1000.0\n"


def test_a_refused_write_keeps_the_old_file(path):
    path.write_text("old")
    with pytest.raises(ValueError, match="no place for weights"):
        jt.write_tns(path, observations(weights=[1, 2, 1]))
    with pytest.raises(ValueError, match='"frostt" or "toolbox"'):
        jt.write_tns(path, observations(), format="csv")
    with pytest.raises(TypeError, match="a path and Observations"):
        jt.write_tns(observations(), path)
    assert path.read_text() == "old"
