"""A pytest plugin that notes which functions each test calls, and its processor time."""

import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FrameType

import pytest

OUTPUT = "MUTATION_REACH"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Iterator[None]:
    called: set[CodeType] = set()

    def note(frame: FrameType, _event: str, _argument: object) -> None:
        called.add(frame.f_code)

    started = time.process_time()
    threading.settrace(note)
    sys.settrace(note)
    try:
        yield
    finally:
        sys.settrace(None)
        threading.settrace(None)
        functions = [f"{code.co_filename}:{code.co_firstlineno}" for code in called]
        with Path(os.environ[OUTPUT]).open("a") as output:
            print(json.dumps([item.nodeid, time.process_time() - started, functions]), file=output)
