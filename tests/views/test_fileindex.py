"""Small and large sets of files are found alike."""

from txfs.views.fileindex import FileIndex


def test_sets_of_any_size_come_oldest_first_and_leave_nothing():
    index = FileIndex()
    with index.holding(set(range(1000)), "large"), index.holding({1, 5000}, "small"):
        with index.holding(set(range(1, 1000)), "later"):
            assert index.get(1) == ["large", "small", "later"]
        assert (index.get(0), index.get(5000), index.get(7000)) == (["large"], ["small"], [])
        assert 999 in index and 5000 in index and 1000 not in index
    assert not index
