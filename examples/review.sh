#!/bin/sh
# Runs someone else's script, shows what it changed, and commits only if you agree.
#
# txfs is not a sandbox. The script has all of your rights: it can read your files, use the
# network, change anything outside the mount, and even commit its own transaction. This guards
# against a careless script, never against a hostile one.
#
#     review.sh DIR SCRIPT        review.sh ~/project ~/Downloads/migrate.sh
set -eu

# The script gets no input, so that it cannot swallow the answer.
txfs -C "$1" run --ask --patch -- sh -c 'sh "$1" </dev/null' review "$(realpath "$2")"
