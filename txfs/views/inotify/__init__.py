"""Raises inotify events on the mount for what commits change."""
