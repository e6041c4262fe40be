import collections
import errno
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import farm
from farm.basics.hdf5 import read_data, write_data
from farm.runs import checkpoint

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


@given(st.lists(_states, min_size=1, max_size=2))
def test_many_states_survive_whether_or_not_they_are_alike(states):
    checkpoint.save(Path("saved"), 40 * states)
    np.testing.assert_equal(checkpoint.load(Path("saved")), 40 * states)


def test_many_large_arrays_survive_in_any_layout():
    arrays = [*np.random.default_rng(0).random((40, 30, 20))]
    arrays[3] = np.asfortranarray(arrays[3])
    state = [np.arange(3), arrays, np.arange(2)]
    checkpoint.save(Path("saved"), state)
    np.testing.assert_equal(checkpoint.load(Path("saved")), state)


@pytest.mark.parametrize("kind", ["PCG64", "PCG64DXSM", "Philox", "SFC64", "MT19937"])
def test_a_generator_goes_on_where_it_was(kind):
    rng = np.random.Generator(getattr(np.random, kind)(1))
    rng.spawn(2)
    rng.integers(10, size=3, dtype=np.uint32)
    checkpoint.save(Path("saved"), rng)
    assert list(checkpoint.load(Path("saved")).integers(99, size=5)) == list(
        rng.integers(99, size=5)
    )
    assert checkpoint.load(Path("saved")).spawn(1)[0].random() == rng.spawn(1)[0].random()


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


class Point(NamedTuple):
    x: int
    y: object = None

    def doubled(self):
        return 2 * self.x


def resumed(fresh, state):
    """Saved twice, as happens to a stage that a short invocation does not reach."""
    checkpoint.save(Path("saved"), state)
    checkpoint.save(Path("saved"), checkpoint.load(Path("saved")))
    return checkpoint.revive(fresh, checkpoint.load(Path("saved")))


_nested = st.recursive(
    st.integers(0, 3) | st.none(),
    lambda v: (
        st.lists(v, max_size=3)
        | st.tuples(v)
        | st.builds(Point, st.integers(0, 3), v)
        | st.dictionaries(st.sampled_from(["a", "b", Point(1)]), v)
    ),
    max_leaves=6,
)


@given(_nested, _nested)
def test_a_state_comes_back_as_it_was_whatever_it_began_as(fresh, state):
    assert repr(resumed(fresh, state)) == repr(state)


@given(_nested)
def test_many_walkers_come_back_each_with_its_own_state(state):
    def walkers():
        return [Point(n, (state, np.full(2, n), np.random.default_rng(n))) for n in range(40)]

    def shown(points):
        return [(type(point), point[0], *point[1][:2], point[1][2].random()) for point in points]

    assert repr(shown(resumed(None, walkers()))) == repr(shown(walkers()))


def test_a_grown_list_holds_named_tuples_and_a_deleted_key_stays_deleted():
    state = resumed({"path": [], "first": True}, {"path": [Point(1), Point(2)]})
    assert state.keys() == {"path"} and [point.doubled() for point in state["path"]] == [2, 4]


def test_a_counter_stays_one():
    assert resumed(collections.Counter("ab"), collections.Counter("aa"))["b"] == 0


def test_the_first_releases_named_tuples_are_known_by_their_place():
    assert checkpoint.revive([Point(0, 7)], [{"x": 1}, {"x": 2}]) == [Point(1, 7), Point(2, 7)]


def test_a_read_error_is_not_taken_for_damage(monkeypatch):
    class Failing(io.BytesIO):
        def read(self, *_):
            raise OSError(errno.EIO, "Input/output error")

    checkpoint.save(Path("saved"), 1)
    monkeypatch.setattr(io, "open", lambda *_, **__: Failing())
    with pytest.raises(farm.RunError, match=r"cannot read saved: Input/output"):
        checkpoint.load(Path("saved"))
