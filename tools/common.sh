# shellcheck shell=sh
# What the scripts here share. Those that use $venv source it from the root of the checkout.

venv=${TXFS_VENV:-$PWD/.venv}

fail() {
    echo "$0: $*" >&2
    exit 1
}

# A demo comments on its steps, and prints each before it runs it.
say() {
    printf '\n# %s\n' "$*"
}

step() {
    printf '$ %s\n' "$1"
    eval "$1"
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        fail "this step needs root, and sudo is missing; as root, run: $*"
    fi
}

# Installs those of the named Debian packages that are missing.
need_packages() {
    if ! command -v dpkg-query >/dev/null; then
        echo "$0: this is not Debian or Ubuntu; assuming that the likes of these are here: $*" >&2
        return
    fi
    for package; do
        shift
        dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' ||
            set -- "$@" "$package"
    done
    [ $# -gt 0 ] || return 0
    echo "Installing system packages: $*" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "$@" >/dev/null
}

# Tests start their own etcd. Debian would also start one as a service, unless that is masked.
need_etcd() {
    command -v etcd >/dev/null && return
    if [ -d /run/systemd/system ]; then
        as_root systemctl --quiet mask etcd.service
        need_packages etcd-server
        as_root systemctl --quiet unmask etcd.service
        as_root systemctl --quiet disable --now etcd.service
    else
        need_packages etcd-server
        [ ! -x /etc/init.d/etcd ] || as_root /etc/init.d/etcd stop >/dev/null || :
    fi
}

# pyfuse3 has no wheels, so pip compiles it.
need_build_packages() {
    need_packages fuse3 libfuse3-dev pkg-config gcc libc6-dev python3-dev python3-venv "$@"
}

# Prints the name of a Python that is new enough. $PYTHON comes first.
find_python() {
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    fail "txfs needs Python 3.11 or later; try 'sudo apt install python3.11-dev python3.11-venv'"
}

# Prints the files from which pip builds txfs.
source_files() {
    printf '%s\n' MANIFEST.in pyproject.toml setup.py
    find txfs -type f ! -name '*.so' ! -name '*.pyc' | sort
}

# pip builds in the source tree. In a copy, it leaves nothing behind and meets nothing stale.
copy_source() {
    source_files | xargs cp --parents -t "$1" README.md docs/txfs.1
}
