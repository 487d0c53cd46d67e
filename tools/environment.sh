# Sourced by the scripts beside it. `environment FOLDER EXTRAS` makes a virtual environment in the
# checkout, installs the project into it unless that is up to date, and puts it on the PATH.

root=$(cd "$(dirname "$0")/.." && pwd)

find_python() {
    for name in ${PYTHON:-} python3 python3.11 python3.12 python3.13 python; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "Python 3.11 or later is needed. Install it, or name it in PYTHON." >&2
    return 1
}

environment() {
    venv=$root/$1
    wanted="$root $2 $(cksum <"$root/pyproject.toml")"
    if [ "$(cat "$venv/installed" 2>/dev/null)" != "$wanted" ]; then
        python=$(find_python)
        echo "Setting up $venv (once)" >&2
        if ! "$python" -m venv --clear "$venv"; then
            echo "On Debian and Raspberry Pi OS: sudo apt install python3-venv" >&2
            return 1
        fi
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e "$root$2" >&2
        echo "$wanted" >"$venv/installed"
    fi
    PATH=$venv/bin:$PATH
}
