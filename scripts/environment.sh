# shellcheck shell=bash disable=SC2034
# The set-up that scripts/run, scripts/test and .ci/run share. Source it; do not run it.
# Keep to bash 3.2, which is what macOS has.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
VENV=${TEAMSEG_VENV:-$ROOT/.venv}
case $VENV in /*) ;; *) VENV=$PWD/$VENV ;; esac

# Packages are installed without bytecode. If Python could not keep any either, each of the many
# processes that the tests start would compile napari and SciPy again.
unset PYTHONDONTWRITEBYTECODE

# What Qt and OpenGL need on Debian and Ubuntu, and what a virtual display adds to that.
VIEWER_PACKAGES=(
    libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libglib2.0-0 libfontconfig1 libdbus-1-3
    libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0
    libxcb-render-util0 libxcb-xinerama0 libxcb-shape0
)
XVFB_PACKAGES=(xvfb xauth)
CPU_TORCH="torch==2.13.0+cpu"

say() { printf '%s\n' "$*" >&2; }

on_linux() { [ "$(uname -s)" = Linux ]; }

has_display() { ! on_linux || [ -n "${DISPLAY:-}${WAYLAND_DISPLAY:-}" ]; }

is_supported_python() {
    "$1" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))' 2>/dev/null
}

# Print the Python to build the environment with: $PYTHON, or the first supported one found.
find_python() {
    local candidate
    if [ -n "${PYTHON:-}" ]; then
        is_supported_python "$PYTHON" && echo "$PYTHON" && return
        say "PYTHON is $PYTHON, which is not Python 3.11, 3.12 or 3.13."
        return 1
    fi
    for candidate in python3 python3.13 python3.12 python3.11 python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[123]*/bin/python \
        "$(uv python find --system '>=3.11,<3.14' 2>/dev/null)"; do
        is_supported_python "$candidate" && echo "$candidate" && return
    done
    say "Found no Python 3.11, 3.12 or 3.13. Install one, or name it: PYTHON=/path/to/python $0"
    return 1
}

# Install those of the named Debian packages that are missing, if that takes no password.
# Otherwise print the line to run, and fail. Other systems are left as they are.
install_system_packages() {
    command -v apt-get >/dev/null && command -v dpkg-query >/dev/null || return 0
    local package missing=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq)
    for package in "$@"; do
        # Newer releases have added t64 to the names of some libraries.
        case $(dpkg-query -W -f '<${db:Status-Status}>' "$package" "${package}t64" 2>/dev/null) in
            *'<installed>'*) ;;
            *) missing+=("$package") ;;
        esac
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" = 0 ] || apt=(sudo -n "${apt[@]}")
    if [ "$(id -u)" = 0 ] || sudo -n true 2>/dev/null; then
        say "Installing system packages: ${missing[*]}"
        "${apt[@]}" update >&2 || true # one stale source need not stop the install
        "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null && return
    fi
    say "Some system packages are missing. Install them with this line, then try again:"
    say "    sudo apt-get update && sudo apt-get install -y ${missing[*]}"
    return 1
}

# Make $VENV if need be, install the checkout there with the extra $1 (which may be empty),
# and put it first on PATH. Nothing is installed again until pyproject.toml changes.
prepare_environment() {
    local python stamp="$VENV/.installed-$1" wanted
    if ! is_supported_python "$VENV/bin/python" || [ ! -e "$VENV/bin/pip" ]; then
        python=$(find_python)
        if ! "$python" -c 'import ensurepip' 2>/dev/null; then # Debian ships it apart
            install_system_packages "python3.$("$python" -c 'import sys; print(sys.version_info[1])')-venv"
        fi
        say "Making an environment in $VENV with $("$python" --version)"
        rm -f "$VENV"/.installed-*
        "$python" -m venv "$VENV"
    fi
    export PATH="$VENV/bin:$PATH"
    wanted="$ROOT $(cksum <"$ROOT/pyproject.toml")"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        say "Installing napari-teamseg and what it needs. The first time, this takes a few minutes."
        case $1 in test | dev) install_cpu_torch ;; esac
        pip_install python --editable "$ROOT${1:+[$1]}"
        echo "$wanted" >"$stamp"
        [ "$1" != dev ] || cp "$stamp" "$VENV/.installed-test" # dev includes test
    fi
}

# On Linux, the usual build of PyTorch brings several gigabytes for CUDA, which no test needs.
# Take the CPU build from wherever pip is set to look, or else from PyTorch's own index.
install_cpu_torch() {
    on_linux && ! python -m pip show --quiet torch 2>/dev/null || return 0
    pip_install python "$CPU_TORCH" 2>/dev/null ||
        pip_install python "$CPU_TORCH" --index-url https://download.pytorch.org/whl/cpu
}

# Run pip install with the Python $1, printing errors only. Most modules are never imported, so
# none is compiled ahead.
pip_install() { "$1" -m pip install -qq --disable-pip-version-check --no-compile "${@:2}"; }
