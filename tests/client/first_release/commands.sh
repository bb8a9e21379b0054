# Every command, option and exit status of the first release. It starts in an empty directory,
# with an empty store mounted on $MOUNT. Add to this file, but never change what is here.
set -eu
work=$PWD

is() { [ "$1" = "$2" ] || { echo "got '$1', not '$2'" >&2; exit 1; }; }
has() { case $1 in *"$2"*) ;; *) is "$1" "...$2..." ;; esac; }
exits() {
    wanted=$1 status=0
    shift
    "$@" || status=$?
    is "$*: $status" "$*: $wanted"
}

has "$(txfs --version)" "txfs "
has "$(txfs --help)" snapshot
has "$(txfs completion bash)" complete
is "$(txfs completion zsh --after sn)" snapshot
exits 1 txfs status
exits 2 txfs no-such-command
has "$(txfs -C "$MOUNT" status)" "No open transactions"
has "$(txfs -C "$MOUNT" status --watch --json | head -n 1)" '"transactions": []'
cd "$MOUNT"

# run
is "$(txfs run -- sh -c 'echo one > a; echo 1 > n; [ -n "$TXFS_TX" ]' 2>&1)" ""
exits 3 txfs run sh -c 'echo lost > a; exit 3'
exits 137 txfs run -- sh -c 'kill -KILL $$'
exits 126 txfs run -- ./a
exits 127 txfs run -- no-such-program
exits 1 txfs run --timeout 0.2 -- sleep 600
is "$(txfs run --read-only -- cat "$MOUNT/a")" one
txfs run --granularity byte --durability relaxed --retry 2 --no-namespace -- touch b
is "$(txfs run --dry-run -- sh -c 'rm b; mv a c; echo 2 > n; touch d' | tr '\n' ,)" \
    "D b,R a -> c,A d,M n,"
has "$(txfs run --dry-run --json -- touch d)" '[{"change": "A", "path": "d", "type": "file"'
echo n | exits 1 txfs run --ask -- rm a
has "$(echo y | txfs run --ask --patch -- sh -c 'echo two > a')" +two
txfs run -- sh -ec '
    txfs lock n; txfs lock a --range 0:4; txfs add n -3; echo line | txfs append log
    txfs savepoint s; rm b; txfs rollback s
    txfs run -- sh -c "rm a; exit 1" || true'
is "$(cat a b n log | tr '\n' ,)" two,-2,line,

# Transactions that outlive a command
view=$(txfs begin edit --granularity page --durability full --timeout 600)
is "$view" "$MOUNT/.txfs/tx/edit"
txfs run --in edit -- touch e
is "$(txfs diff edit)" "A e"
has "$(txfs diff "$view" --patch --json)" '"patch": '
has "$(txfs status --json)" '"name": "edit"'
exits 1 txfs umount "$MOUNT"
txfs prepare edit
txfs -C "$view" commit
has "$(txfs begin look --read-only --json)" '{"name": "look", "path": '
txfs abort look
exits 1 txfs commit look

view=$(txfs begin loser)
cat "$view/a" >/dev/null
txfs run -- sh -c 'echo three > a'
exits 75 txfs run --in loser -- sh -c 'echo lost > a'
exits 75 txfs commit loser

# Snapshots and dumps
txfs snapshot create monday
echo four >a
txfs snapshot create tuesday
has "$(txfs snapshot list)" tuesday
has "$(txfs snapshot list --json)" '[{"name": "monday", "created": '
is "$(txfs snapshot diff monday tuesday)" "M a"
has "$(txfs snapshot diff monday tuesday --patch --json)" '+four'
txfs dump monday >"$work/full"
txfs dump tuesday --since monday >"$work/increment"
rm b
txfs snapshot restore monday a
is "$(cat a; ls | tr '\n' ,)" "$(printf 'three\na,e,log,n,')"
txfs snapshot restore tuesday
is "$(cat a b)" four
txfs snapshot delete monday

# Unmounted stores, and mounting
cd "$work"
txfs umount "$MOUNT" --force
is "$(txfs load loaded <full)" monday
is "$(txfs load loaded <increment)" tuesday
txfs export loaded tree --salvage
txfs import tree imported
has "$(txfs check imported --json)" '"clean": true'
txfs mount imported "$MOUNT" --log log -o ro,allow_other,concurrency=locking,safe_records=pages \
    -o cache_size=16M,safe_size=1M,lock_wait=30,read_wait=0.5,plain_wait=2
is "$(cat "$MOUNT/a")" four
exits 1 touch "$MOUNT/a"
txfs umount "$MOUNT"
[ -e log ]
echo done
