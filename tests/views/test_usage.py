"""A direct write keeps the old pages only where a mapping could still have them."""

import os

import pytest

from txfs.views.usage import Usage


@pytest.mark.parametrize(
    "gives_pages",
    [lambda usage: usage.note_paged_in(7, 0, 1), lambda usage: usage.note_changed([7])],
)
def test_a_new_file_cannot_be_mapped_until_the_kernel_has_pages_of_it(gives_pages):
    usage = Usage()
    usage.note_blank(7)
    usage.open(7, os.O_RDWR, direct=True, maps_direct=True)
    assert not usage.may_be_mapped(7)
    gives_pages(usage)
    assert usage.may_be_mapped(7)
