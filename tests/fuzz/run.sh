#!/usr/bin/env bash
# Usage: tests/fuzz/run.sh [SECONDS [TARGET...]]
# Runs each target under libFuzzer, ASan and UBSan, one at a time. Needs clang and its runtime
# (Debian: clang libclang-rt-dev). What it learns and finds stays in build/fuzz/.
set -euo pipefail
cd "$(dirname "$0")/../.."
top=$PWD
seconds=${1:-120}
shift || true

[[ $seconds =~ ^[1-9][0-9]*$ ]] || {
    echo "Usage: tests/fuzz/run.sh [SECONDS [TARGET...]]" >&2
    exit 2
}
command -v clang >/dev/null || {
    echo "run.sh: clang is missing; on Debian, install clang and libclang-rt-dev" >&2
    exit 1
}
[ -f configure ] || autoreconf --install
mkdir -p build/fuzz
cd build/fuzz
[ -f Makefile ] || "$top/configure" --quiet --enable-sanitizers --disable-shared CC=clang \
    CFLAGS="-g -O1 -fsanitize=fuzzer-no-link"
make -s --no-print-directory -j"$(getconf _NPROCESSORS_ONLN)" fuzz-programs >/dev/null

targets=("$@")
[ $# -gt 0 ] || mapfile -t targets < <(tests/fuzz/mutate list)
status=0
for target in "${targets[@]}"; do
    mkdir -p "corpus/$target"
    tests/fuzz/mutate seeds "$target" "corpus/$target"
    if FUZZ_TARGET=$target tests/fuzz/libfuzzer "corpus/$target" -max_total_time="$seconds" \
        -max_len=8192 -timeout=20 -close_fd_mask=2 -artifact_prefix="$target-" >"$target.log" 2>&1; then
        echo "ok   $target: $(grep -a 'DONE' "$target.log" | awk '{ print substr($1, 2), "runs,", $4, "edges" }')"
    else
        echo "FAIL $target: see build/fuzz/$target.log"
        grep -aE 'ERROR|runtime error|does not hold|Test unit written' "$target.log" || true
        status=1
    fi
done
exit $status
