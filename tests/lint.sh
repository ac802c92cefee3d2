#!/usr/bin/env bash
# Usage: tests/lint.sh BUILD-DIRECTORY [FILE...]
# Without files, it checks them all, and looks for circles between folders too.
set -euo pipefail
build=$1
shift
files=("$@")
if [ $# -eq 0 ]; then
    mapfile -t files < <(find bootstrap .ci digest doc m4/*.sh peerd plugin tests -type f | sort)
fi

# Runs a command on the files whose names match, if there are any.
on() {
    local pattern=$1
    shift
    printf '%s\n' "${files[@]}" | { grep -E "$pattern" || true; } | xargs -r "$@"
}

read -ra flags < <(make -s --no-print-directory -C "$build" print-lint-flags | tail -n 1)
nodes=${ANALYZER_NODES:-75000} # for one function, as in clang's shallow mode
cache=$build/lint-cache
mkdir -p "$cache"
settings=$(clang-tidy --version && cat .clang-tidy && echo "$nodes" "${flags[@]}")
export cache nodes settings
export GLIBC_TUNABLES=glibc.malloc.hugetlb=1 # huge pages save the analyzer a tenth of its time

# Usage: tidy FLAG... FILE
# A file that passed is not checked again until it, a header of its, or the settings change.
# shellcheck disable=SC2317 # xargs calls it
tidy() {
    set -o pipefail
    local file=${*: -1} inputs passed
    inputs=$(cc -M -MT '' "$@" | tr -d '\\:' | xargs cksum) || return
    passed=$cache/$(sha256sum <<<"$settings $inputs" | cut -d' ' -f1)
    [ ! -e "$passed" ] || return 0
    clang-tidy --quiet "$file" -- "${@:1:$#-1}" -Xclang -analyzer-config \
        -Xclang "max-nodes=$nodes" 2>&1 | { grep -v ' generated\.$' || true; } || return
    touch "$passed"
}
export -f tidy

status=0
if [ $# -eq 0 ]; then
    python3 -B tests/circles.py . "$build" || status=1
fi
on '\.[ch]$' clang-format --dry-run --Werror || status=1
on '\.(sh|bash|postinst|postrm|prerm)$|^bootstrap$|^\.ci/run$' shellcheck -x || status=1
on '\.py$' flake8 || status=1
# The demo calls the tests' lab, which has no annotations, so that import is not followed.
on '^(digest|doc|peerd|plugin)/.*\.py$' env MYPYPATH=tests/scenario mypy --strict \
    --follow-imports=skip --no-error-summary \
    --cache-dir="$cache/mypy" || status=1
on '\.c$' -n 1 -P "$(getconf _NPROCESSORS_ONLN)" bash -c 'tidy "$@"' - "${flags[@]}" || status=1
[ $status -ne 0 ] || echo "Lint is clean."
exit $status
