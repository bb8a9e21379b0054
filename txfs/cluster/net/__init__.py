"""What a host needs of the world outside it: etcd, the network and the shared disk."""
