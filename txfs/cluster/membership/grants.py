"""The coordinator's stock of pages and file numbers that no host has had yet, or has given back.

Before it hands out a new one, its header says that it may have. So no later coordinator hands out
the same, whoever has died or is paused.
"""

import errno
from collections.abc import Callable
from functools import partial

import trio
from msgspec.structs import replace

from txfs.cluster.messages import Files, Pages, WantFiles, WantPages
from txfs.cluster.post import Post
from txfs.cluster.replica.supply import FILES_PER_BLOCK
from txfs.errors import TxfsError
from txfs.store.records import MAX_FILES
from txfs.store.runs import Run, RunSet
from txfs.store.shared.files import HEADERS, Header, HostFile
from txfs.store.writer import RunBlocking

_AHEAD = 4


class Grants:
    def __init__(
        self,
        post: Post,
        file: HostFile,
        header: Header,
        run_blocking: RunBlocking,
        on_block: Callable[[int, int, int], None],
    ) -> None:
        self._post = post
        self._file = file
        self._header = header
        self._run_blocking = run_blocking
        self._on_block = on_block
        self.returned = RunSet()
        self.next_page = self._next_file = 0
        self._writes = 0
        self._claiming = trio.Lock()
        post.serve(WantPages, self._give_pages)
        post.serve(WantFiles, self._give_files)
        post.on(Pages, self._take_back)

    async def start_at(self, page: int, file: int) -> None:
        """All below these may have been handed out, by others or to a lone mount."""
        self.next_page, self._next_file = max(self.next_page, page), max(self._next_file, file)
        await self._claim(0, 0)

    async def _claim(self, pages: int, files: int) -> None:
        async with self._claiming:
            header, page, file = self._header, self.next_page, self._next_file
            if page > header.pages_end or file > header.files_end:
                header = replace(
                    header,
                    pages_end=max(header.pages_end, page + _AHEAD * pages),
                    files_end=max(header.files_end, file + _AHEAD * files),
                )
                self._writes += 1
                with trio.CancelScope(shield=True):
                    write = partial(self._file.write_header, self._writes % HEADERS, header)
                    await self._run_blocking(write)
                    self._header = header
        await self._post.standing.confirm()

    async def take_pages(self, count: int) -> list[Run]:
        runs = self.returned.take(min(count, self.returned.pages))
        if missing := count - sum(pages for _, pages in runs):
            runs.append((self.next_page, missing))
            self.next_page += missing
            await self._claim(missing, 0)
        return runs

    async def _give_pages(self, _: int, wanted: WantPages) -> Pages:
        return Pages(await self.take_pages(wanted.count))

    def _take_back(self, _: int, pages: Pages) -> None:
        for run in pages.runs:
            self.returned.add(*run)

    async def _give_files(self, host: int, _: WantFiles) -> Files:
        first, end = self._next_file, self._next_file + FILES_PER_BLOCK
        if end > MAX_FILES // 2:
            raise TxfsError(errno.ENOSPC, "the store has used up its file numbers")
        self._next_file = end
        self._on_block(first, end, host)
        await self._claim(0, FILES_PER_BLOCK)
        return Files(first, end)
