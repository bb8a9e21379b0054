"""Who belongs to the cluster, and the epochs that follow each change of that."""
