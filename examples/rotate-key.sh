#!/bin/sh
# Replaces a key and its certificate together. If either step fails, both old files remain.
#
#     rotate-key.sh DIR SUBJECT        rotate-key.sh /srv/tls /CN=example.org
set -eu

txfs -C "$1" run -- sh -euc '
    umask 077
    openssl genpkey -algorithm ed25519 -out key.pem
    openssl req -new -x509 -days 90 -key key.pem -subj "$1" -out certificate.pem
    chmod 644 certificate.pem
' rotate "$2"

# Two plain opens can straddle a commit, so whoever needs the pair reads it at one instant.
txfs -C "$1" run --read-only -- sh -euc '
    test "$(openssl pkey -in key.pem -pubout)" = "$(openssl x509 -in certificate.pem -noout -pubkey)"
    openssl x509 -in certificate.pem -noout -subject -enddate
'
