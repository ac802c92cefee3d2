#!/usr/bin/env bash
# Usage: tests/lint.sh BUILD-DIRECTORY [FILE...]
set -euo pipefail
build=$1
shift
files=("$@")
if [ $# -eq 0 ]; then
    mapfile -t files < <(find bootstrap .ci digest doc peerd plugin tests -type f | sort)
fi

# Runs a command on the files whose names match, if there are any.
on() {
    local pattern=$1
    shift
    printf '%s\n' "${files[@]}" | { grep -E "$pattern" || true; } | xargs -r "$@"
}

read -ra flags < <(make -s --no-print-directory -C "$build" print-lint-flags)
# shellcheck disable=SC2317 # xargs calls it
tidy() {
    clang-tidy --quiet "${@: -1}" -- "${@:1:$#-1}" 2>&1 | { grep -v ' generated\.$' || true; }
    return "${PIPESTATUS[0]}"
}
export -f tidy

status=0
on '\.[ch]$' clang-format --dry-run --Werror || status=1
on '\.sh$|\.bash$|^bootstrap$|^\.ci/run$' shellcheck || status=1
on '\.py$' flake8 || status=1
on '\.c$' -n 1 -P "$(getconf _NPROCESSORS_ONLN)" bash -c 'tidy "$@"' - "${flags[@]}" || status=1
[ $status -ne 0 ] || echo "Lint is clean."
exit $status
