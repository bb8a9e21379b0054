"""The pages of the page file: who owns each, what the host has given, and what may be spent."""
