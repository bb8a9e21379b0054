"""Which of other hosts' commits a host's watchers hear of."""

import contextlib
from types import SimpleNamespace

import trio
from trio.testing import wait_all_tasks_blocked

from txfs.cluster.mount import news


def test_a_search_for_watchers_does_not_decide_for_later_commits(monkeypatch):
    async def news_of(advance):
        return advance.after.number

    async def main():
        answer, answers = trio.open_memory_channel(2)
        heard, trees = [], [SimpleNamespace(number=at, root=object()) for at in range(3)]
        store = SimpleNamespace(space=SimpleNamespace(keeping=contextlib.nullcontext))
        realm = SimpleNamespace(volume=SimpleNamespace(store=store), views=None)
        announcer = SimpleNamespace(is_watched=answers.receive, add=lambda _, it: heard.append(it))
        async with trio.open_nursery() as nursery:
            newsroom = news.Newsroom(SimpleNamespace(registry=nursery, announcer=announcer))
            for store.tree in trees[1:]:
                newsroom.note(realm, trees[store.tree.number - 1])
                await wait_all_tasks_blocked()
            answer.send_nowait(False)
            answer.send_nowait(True)
        return heard

    monkeypatch.setattr(news, "_news_of", news_of)
    assert trio.run(main) == [2]
