"""The lock manager under a simulated clock, on the dynamic versioning paper's workload."""
