"""What the kernel has cached and holds for each view, and how that is kept true."""
