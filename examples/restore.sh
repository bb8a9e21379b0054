#!/bin/sh
# Builds a new store from the dumps that backup.sh wrote. Each night becomes a snapshot in it.
#
#     restore.sh BACKUPS STORE        restore.sh /backup/site /srv/restored.txfs
set -eu

for dump in "$1"/nightly-*.dump; do
    txfs load "$2" <"$dump"
done
txfs check "$2"
