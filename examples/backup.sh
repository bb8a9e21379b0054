#!/bin/sh
# Backs up a live mount as chains: one full dump, and then only what changed each night.
# restore.sh reads the result.
#
#     backup.sh MOUNT BACKUPS [NIGHTS [CHAINS]]
#
# A new chain starts after NIGHTS dumps, and only the newest CHAINS chains are kept. Without these
# numbers, nothing is ever deleted. For four weekly chains, put this in a crontab:
#
#     0 3 * * *  backup.sh /srv/site /backup/site 7 4
set -eu
fail() {
    echo "backup.sh: $*" >&2
    exit 1
}
[ $# -ge 2 ] || fail "usage: backup.sh MOUNT BACKUPS [NIGHTS [CHAINS]]"
mount=$(realpath "$1") backups=$2 nights=${3:-999999} chains=${4:-999999}
case $nights,$chains in
*[!0-9,]* | 0* | *,0*) fail "NIGHTS and CHAINS are counts of 1 or more, such as 7 and 4" ;;
esac
umask 077
mkdir -p "$backups"
cd "$backups"
exec 9<.
flock --nonblock 9 || fail "another backup to $backups is still running"

has_snapshot() {
    txfs -C "$mount" snapshot list | grep -q "^$1 "
}

previous='' length=0
for dump in nightly-*.dump; do
    [ -e "$dump" ] || break
    case $dump in *.full.dump) length=0 ;; esac
    previous=${dump%%.*} length=$((length + 1))
done

name=nightly-$(date -u +%Y%m%d-%H%M%S-%N)
[ "$(expr "$name" \> "$previous")" = 1 ] || fail "$previous lies in the future; check the clock"
if [ "$length" -gt 0 ] && [ "$length" -lt "$nights" ] && has_snapshot "$previous"; then
    file=$name.dump since=$previous
else
    file=$name.full.dump since=
fi

# Only a whole dump gets the name that the next backup and restore.sh look for.
: >"$name.partial"
txfs -C "$mount" snapshot create "$name"
if ! txfs -C "$mount" dump "$name" ${since:+--since "$since"} >"$name.partial"; then
    txfs -C "$mount" snapshot delete "$name"
    rm "$name.partial"
    exit 1
fi
sync "$name.partial"
mv "$name.partial" "$file"
sync .

# The next backup needs only the newest snapshot. This also clears up after a run that was killed.
for snapshot in $(txfs -C "$mount" snapshot list | grep -o '^nightly-[0-9-]*'); do
    for ours in "$snapshot".*; do
        [ "$snapshot" = "$name" ] || [ ! -e "$ours" ] || txfs -C "$mount" snapshot delete "$snapshot"
    done
done
rm -f nightly-*.partial

# From the newest back. An increment is of no use without all that came before it in its chain.
seen=0
for dump in $(printf '%s\n' nightly-*.dump | sort -r); do
    [ "$seen" -lt "$chains" ] || rm "$dump"
    case $dump in *.full.dump) seen=$((seen + 1)) ;; esac
done
echo "$backups/$file"
