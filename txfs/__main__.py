"""Lets `python -m txfs` stand in for the `txfs` command."""

import sys

from txfs.cli.main import main

sys.exit(main())
