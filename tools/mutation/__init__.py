"""Plants one small bug at a time in a package, and reports those that its tests let through."""
