#!/bin/sh
# Four workers move money between three accounts at once, and the total stays exact.
# The transactions need nothing but echo and setfattr.
#
#     transfers.sh MOUNT [TRANSFERS-EACH]
set -eu
cd "$1"
transfers=${2:-10}

control() {
    setfattr -n user.txfs.ctl -v "$2" "$1"
}

# Any step can fail with a conflict, and then the commit would fail too.
try_transfer() {
    view=.txfs/tx/$1 from=account-$2 to=account-$3
    control .txfs "begin $1" || return
    # Locking before reading, in a fixed order, makes the workers queue instead of conflicting.
    control "$view" "lock account-$(($2 < $3 ? $2 : $3))" &&
        control "$view" "lock account-$(($2 < $3 ? $3 : $2))" &&
        read -r source <"$view/$from" &&
        read -r target <"$view/$to" &&
        echo $((source - $4)) >"$view/$from" &&
        echo $((target + $4)) >"$view/$to" &&
        echo commit >"$view/.txfs/ctl"
}

transfer() {
    for _ in 1 2 3 4 5 6 7 8 9 10; do
        try_transfer "$@" && return
        control .txfs "abort $1" 2>/dev/null || true # a failed commit has ended it already
    done
    return 1
}

for account in 0 1 2; do
    echo 100 >account-$account
done

workers=
for worker in 1 2 3 4; do
    for round in $(seq "$transfers"); do
        transfer "worker-$worker" $(((worker + round) % 3)) $(((worker + round + 1) % 3)) $worker
    done &
    workers="$workers $!"
done
for worker in $workers; do
    wait "$worker"
done

grep . account-0 account-1 account-2
echo "total $(($(cat account-0) + $(cat account-1) + $(cat account-2)))"
