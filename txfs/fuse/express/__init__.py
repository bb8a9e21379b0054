"""Answers common requests in one plain call, while nothing is under way that they have to heed.

Most requests meet no lock, no commit and no slow disk. For those, a task, coroutines and pyfuse3's
records cost more than the work. So the companion first offers each to an *express handler*, which
runs the same operation as the full handler, and packs the answer itself.

An express handler may decline at any point before it has changed something. The request then goes
to pyfuse3 as if it had just been read. Every special case is left to the full handlers that way.
"""
