"""Small arrays and JSON are read exactly as NumPy and the standard library read them."""

import io
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as stn

from robustam.errors import InputError
from robustam.schema import quick_json
from robustam.schema.json_text import parse_json
from robustam.store.results import read_bundle, write_bundle
from tests.files.reading import read
from tests.support import npy

ARRAYS = stn.arrays(
    st.sampled_from(["?", "u1", "<i8", ">i2", "<f2", "<f8", "<c8"]),
    stn.array_shapes(min_dims=0, min_side=0, max_side=4),
)
TEXTS = st.text(st.sampled_from('a:"\\{]é\U0001f52c\ud800\0'), max_size=4)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
    max_leaves=12,
)


@given(st.dictionaries(st.sampled_from("abc"), ARRAYS), st.sets(st.sampled_from("abc")))
def test_a_bundle_gives_the_small_arrays_that_are_wanted(arrays, wanted):
    arrays = {name: np.atleast_1d(values).T for name, values in arrays.items()}
    write_bundle(file := io.BytesIO(), {}, arrays)
    found = read_bundle(file.getvalue(), wanted, most_entries=4)[1]
    assert found.keys() == {name for name in wanted & arrays.keys() if arrays[name].size <= 4}
    for name, values in found.items():
        np.testing.assert_array_equal(values, arrays[name], strict=True)


@given(
    ARRAYS, st.booleans(), st.none() | st.tuples(st.integers(6, 70), st.sampled_from(b"\0\2 09>T"))
)
def test_a_short_upload_is_read_as_numpy_reads_it_or_refused(values, transposed, damage):
    data = bytearray(npy(values.T if transposed else values))
    if damage:
        data[damage[0]] = damage[1]
    try:
        found = read(bytes(data)).values
    except InputError:
        assert damage
    else:
        expected = np.load(io.BytesIO(data))
        np.testing.assert_array_equal(found, expected.astype(found.dtype), strict=True)
        assert found.dtype == expected.dtype.newbyteorder("=")


@given(VALUES)
def test_json_keeps_every_value(value):
    text = json.dumps(value)
    for found in (
        parse_json(text.encode(), "request", 32),
        quick_json.loads(text),
        json.loads(quick_json.dumps(value)),
    ):
        assert json.dumps(found) == text


@pytest.mark.parametrize(
    "number",
    ["-0", "-0.0", "1E400", "-1e400", "1e-400", "5e-324", "9007199254740993", "0." + "3" * 900],
    ids=lambda number: number[:20],
)
def test_numbers_at_the_edges(number):
    assert repr(parse_json(f"[{number}]", "request", 32)) == repr(json.loads(f"[{number}]"))


@pytest.mark.parametrize(
    "text",
    [
        '{"a": 1, "a": 2}',
        '{"a": 1, "\\u0061": 1}',
        '{"b": {"a": ":", "a": ":"}}',
        '[{"a": 1, "a": 2}]',
        '{"a": {"b": 1}, "a": {"b": 1}}',
    ],
)
def test_a_repeated_key_is_refused_wherever_it_is(text):
    with pytest.raises(InputError, match='"a" appears twice'):
        parse_json(text, "request", 32)


@pytest.mark.parametrize("innermost", ["[]", "{}", "[1]"])
def test_the_limit_on_nesting_is_exact(innermost):
    text = f"[[[{innermost}], []]]"
    assert parse_json(text, "request", 4) == json.loads(text)
    with pytest.raises(InputError, match="nested more than 3 deep"):
        parse_json(text, "request", 3)
