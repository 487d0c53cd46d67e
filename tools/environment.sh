# Sourced by the scripts beside it. `environment FOLDER EXTRAS` makes a virtual environment,
# installs the project into it unless that is up to date, and puts it on the PATH. A relative FOLDER
# is in the checkout. PYTHON names the interpreter, and with LOWEST=1 each dependency is installed
# at the lowest version that pyproject.toml allows.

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

lowest_versions() {
    grep -oE '"[A-Za-z0-9_.-]+>=[0-9.]+' "$root/pyproject.toml" | sed 's/"//; s/>=/==/'
}

# Makes an empty environment in $venv.
new_environment() {
    if [ ! -e "$venv/pyvenv.cfg" ] && [ -n "$(ls -A "$venv" 2>/dev/null)" ]; then
        echo "$venv holds files and is not a virtual environment. Name another folder." >&2
        return 1
    fi
    python=$(find_python)
    echo "Setting up $venv (once)" >&2
    if ! "$python" -m venv --clear "$venv"; then
        echo "On Debian and Raspberry Pi OS: sudo apt install python3-venv" >&2
        return 1
    fi
}

environment() {
    case $1 in
    /*) venv=$1 ;;
    *) venv=$root/$1 ;;
    esac
    wanted="$root $2 $(cksum <"$root/pyproject.toml")${PYTHON:+ $PYTHON}${LOWEST:+ lowest}"
    if [ "$(cat "$venv/installed" 2>/dev/null)" != "$wanted" ]; then
        new_environment
        if [ -n "${LOWEST:-}" ]; then lowest_versions; fi >"$venv/constraints.txt"
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            -c "$venv/constraints.txt" -e "$root$2" >&2
        echo "$wanted" >"$venv/installed"
    fi
    PATH=$venv/bin:$PATH
}

# `packaging_tool MODULE ARGUMENT...` runs a module of tools/ that needs only pip and `packaging`.
packaging_tool() {
    venv=$root/.venv-package
    if ! "$venv/bin/python" -c 'import packaging, pip' 2>/dev/null; then
        new_environment
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check packaging >&2
    fi
    PATH=$venv/bin:$PATH PYTHONPATH=$root:$root/tools exec "$venv/bin/python" -P -m "$@"
}
