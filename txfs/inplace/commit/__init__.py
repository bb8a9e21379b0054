"""Carries out a plan of changes on an ordinary directory, so that a crash leaves all or none."""
