#!/bin/sh
# Backs up a live mount: in full the first time, and after that only what changed.
# restore.sh reads the result. For a nightly backup, put this in a crontab:
#
#     0 3 * * *  backup.sh /srv/site /backup/site
set -eu
mount=$1 backups=$2
umask 077
mkdir -p "$backups"

previous=
for dump in "$backups"/nightly-*.dump; do
    [ ! -e "$dump" ] || previous=$(basename "$dump" .dump)
done
name=nightly-$(date -u +%Y%m%d-%H%M%S-%N)

txfs -C "$mount" snapshot create "$name"
# Only a whole dump gets the name that the next backup and restore.sh look for.
if txfs -C "$mount" dump "$name" ${previous:+--since "$previous"} >"$backups/partial"; then
    sync "$backups/partial"
    mv "$backups/partial" "$backups/$name.dump"
    sync "$backups"
else
    txfs -C "$mount" snapshot delete "$name"
    exit 1
fi

# The next backup needs only the newest snapshot.
[ -z "$previous" ] || txfs -C "$mount" snapshot delete "$previous"
echo "$backups/$name.dump"
