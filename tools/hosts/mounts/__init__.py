"""The same clients and the same judge, on real mounts with a real etcd."""
