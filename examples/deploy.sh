#!/bin/sh
# Replaces a site with a release and checks the result in place. Visitors see the old site until
# the check has passed, and go on seeing it if the check fails.
#
#     deploy.sh RELEASE SITE CHECK...        deploy.sh build /srv/site ./check-links
set -eu

release=$(realpath "$1") site=$2
shift 2

txfs -C "$site" run --retry 3 -- sh -euc '
    release=$1
    shift
    find . -mindepth 1 -delete
    cp -R "$release/." .
    "$@"
' deploy "$release" "$@" || {
    status=$?
    echo "The deploy failed, and the site is unchanged." >&2
    exit $status
}
