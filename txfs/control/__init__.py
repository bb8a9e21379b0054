"""The command language of `ctl`: its syntax, its commands, their sessions and replies."""
