"""Several hosts on one store, under faults: simulated from a seed, or on real mounts."""
