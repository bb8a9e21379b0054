#!/bin/sh
# Builds a new store from the dumps that backup.sh wrote, as of the last night or of the dump LAST.
# Each night of that chain becomes a snapshot in it.
#
#     restore.sh BACKUPS STORE [LAST]        restore.sh /backup/site /srv/restored.txfs
set -eu
fail() {
    echo "restore.sh: $*" >&2
    exit 1
}
[ $# -ge 2 ] || fail "usage: restore.sh BACKUPS STORE [LAST]"
backups=$1 store=$2 last=${3:+$(basename "$3")}
[ -z "$last" ] || [ -f "$backups/$last" ] || fail "there is no dump $last in $backups"

set --
for dump in "$backups"/nightly-*.dump; do
    [ -e "$dump" ] || fail "there are no dumps in $backups"
    case $dump in *.full.dump) set -- ;; esac
    set -- "$@" "$dump"
    [ "${dump##*/}" != "$last" ] || break
done

for dump; do
    txfs load "$store" <"$dump"
done
txfs check "$store"
