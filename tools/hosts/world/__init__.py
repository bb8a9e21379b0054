"""The simulated surroundings of a cluster: processes, a disk, a network and etcd."""
