"""The process that serves a mount: its options, its log, and how it starts and stops."""
