from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from farm.runs import checkpoint
from farm.runs.stored import read_data, write_data

_arrays = arrays(
    st.sampled_from(["f8", "i8", "?"]), array_shapes(min_dims=0, min_side=0, max_side=3)
)
_states = st.recursive(
    st.none() | st.integers() | st.floats() | st.text() | _arrays,
    lambda v: st.lists(v) | st.tuples(v, v) | st.dictionaries(st.text() | st.integers(), v),
    max_leaves=6,
)


@given(_states)
def test_any_state_survives(state):
    checkpoint.save(Path("saved"), state)
    np.testing.assert_equal(checkpoint.load(Path("saved")), state)


def test_a_generator_goes_on_where_it_was():
    rng = np.random.default_rng(1)
    rng.integers(10, size=3, dtype=np.uint32)
    checkpoint.save(Path("saved"), rng)
    assert list(checkpoint.load(Path("saved")).integers(99, size=5)) == list(
        rng.integers(99, size=5)
    )


@given(st.data())
def test_damage_never_gives_a_wrong_state(data):
    checkpoint.save(Path("saved"), {"x": np.arange(9.0)})
    content = bytearray(Path("saved").read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    Path("saved").write_bytes(content)
    try:
        assert list(checkpoint.load(Path("saved"))["x"]) == list(range(9))
    except checkpoint.DamagedError:
        return


def test_pickles_are_refused():
    with pytest.raises(TypeError):
        checkpoint.save(Path("saved"), np.array([object()]))


@given(st.dictionaries(st.sampled_from("abc"), _arrays | st.dictionaries(st.just("d"), _arrays)))
def test_any_data_survives(data):
    write_data(Path("data.h5"), data)
    np.testing.assert_equal(read_data(Path("data.h5")), data)
