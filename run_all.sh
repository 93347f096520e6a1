#!/usr/bin/env bash
# Sets up .venv beside this script if need be, then runs the demo, the tests or the reproduction.
set -euo pipefail

root=$(cd -- "$(dirname -- "$(readlink -f -- "${BASH_SOURCE[0]}")")" && pwd)
python=${VENV:-$root/.venv}/bin/python

usage() {
    cat <<'TEXT'
usage: run_all.sh [demo]           run the paper's method and one fit, in under two minutes
       run_all.sh test [ARGS]      run the tests; ARGS go to pytest
       run_all.sh setup            only make .venv from requirements.txt
       run_all.sh paper [ARGS]     reproduce the paper and our results; see paper --help
       run_all.sh bench [ARGS]     measure speed and memory; see bench --help
Set PYTHON to choose the interpreter (3.11 or newer) that .venv is made from.
Set VENV to use an environment of your own as it is, such as one with another PyTorch.
TEXT
}

setup() {
    if [ -n "${VENV:-}" ]; then
        return
    fi
    # The copy of requirements.txt is made last, so a broken install is taken up again.
    if "$python" -c '' 2>/dev/null && cmp -s "$root/requirements.txt" "$root/.venv/requirements.txt"; then
        return
    fi
    if ! "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "error: this needs Python 3.11 or newer. Set PYTHON to such an interpreter." >&2
        exit 2
    fi
    echo "Installing into $root/.venv"
    "${PYTHON:-python3}" -m venv "$root/.venv"
    "$python" -m pip install --quiet --disable-pip-version-check -r "$root/requirements.txt"
    cp "$root/requirements.txt" "$root/.venv/requirements.txt"
}

show() {
    printf '\n$ python %s\n' "$*"
    "$python" "$@"
}

demo() {
    cd "$root"
    local out=runs/demo
    rm -f $out/*.json.checkpoint
    printf 'The method of the paper: a transformer learns the sign of a triangle of spins.\n'
    show train.py --lattice triangular:3x1 --beta 6 8 --minutes 0.6 --out $out/transformer --overwrite
    show estimate.py $out/transformer --samples 1e5 --json $out/transformer.json --plot $out/transformer.png
    printf '\nA fit: two couplings from a CIF and made-up data, whose true values are 24 K and 7 K.\n'
    show estimate.py --lattice examples/made_up.toml --size bulk --measured examples/made_up.dat \
        --refine J1 J2 --bounds J2=:12 --minutes 0.5 --quiet --json $out/fit.json --plot $out/fit.png
    printf '\nThe plots are transformer.png and fit.png, in %s\n' "$root/$out"
}

command=${1:-demo}
shift || true
case $command in
    demo) setup; demo ;;
    setup) setup ;;
    test) setup; cd "$root"; exec "$python" -m pytest -n 2 "$@" ;;
    paper) setup; PYTHONPATH=$root exec "$python" -m ncv_torch.tools.reproduce "$@" ;;
    bench) setup; PYTHONPATH=$root exec "$python" -m ncv_torch.tools.benchmarks "$@" ;;
    -h | --help | help) usage ;;
    *) echo "error: there is no command '$command'." >&2; usage >&2; exit 2 ;;
esac
