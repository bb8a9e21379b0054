"""A store on two disks. docs/internals/mirrors.md argues why it is safe."""
