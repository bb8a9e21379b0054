"""The `txfs` command. It starts once per shell command, so modules load only when needed."""
