#!/usr/bin/env bash
# Runs each `fuzz_NAME` test, or the named ones, under libFuzzer. See docs/testing.md.
# Usage: tools/fuzz/run.sh SECONDS [NAME...]
set -euo pipefail
cd "$(dirname "$0")/../.."

declare -r seconds=${1:?usage: $0 SECONDS [NAME...]} work=$PWD/target/fuzz
declare -ar wanted=("${@:2}")

# Runs cargo, and prints what a jq filter picks from its messages.
build() {
    cargo "$2" --locked --message-format json-render-diagnostics "${@:3}" | jq --raw-output "$1"
}

runtime=$(build 'select(.linked_libs // [] | index("static=fuzzer")).out_dir' \
    build --release --manifest-path tools/fuzz/Cargo.toml --target-dir "$work")

# These reach only the crate under test, so its dependencies are those of `cargo test`.
declare -ar instrumented=(
    --cfg fuzzing -C passes=sancov-module -C llvm-args=-sanitizer-coverage-level=3
    -C llvm-args=-sanitizer-coverage-inline-8bit-counters -C llvm-args=-sanitizer-coverage-pc-table
    -C llvm-args=-sanitizer-coverage-trace-compares -L "native=$runtime" -l static=fuzzer -l stdc++
)

declare -A results=()
declare -i failures=0

fuzz() {
    local -r program=$1 test=$2 name=$3 folder=$work/targets/$3
    mkdir -p "$folder"
    if FUZZ_FOLDER=$folder FUZZ_FLAGS="-max_total_time=$seconds -timeout=20 -print_funcs=0" \
        env --block-signal=ALRM "$program" --exact "$test" --nocapture >"$folder/log" 2>&1; then
        results[$name]=$(awk '$2 == "INITED" { first = $4 }
            $2 == "DONE" { print substr($1, 2) " runs, edges from " first " to " $4 }' "$folder/log")
    else
        grep --text -A3 'panicked at\|ERROR: libFuzzer' "$folder/log" || true
        results[$name]="FAILED; the input and the log are in $folder"
        failures+=1
    fi
    printf '%-16s %s\n' "$name" "${results[$name]}"
}

for crate in --lib --bin=reelfs --bin=reelfs-sim; do
    program=$(build 'select(.profile.test).executable' rustc --profile test "$crate" -- "${instrumented[@]}")
    for test in $("$program" --list ::fuzz_ | sed -n 's/: test$//p'); do
        name=${test##*fuzz_}
        # Both programs have the tests of the files that they share.
        if [[ ! -v results[$name] && (${#wanted[@]} == 0 || " ${wanted[*]} " == *" $name "*) ]]; then
            fuzz "$program" "$test" "$name"
        fi
    done
done

for name in "${wanted[@]}"; do
    if [[ ! -v results[$name] ]]; then
        echo "There is no test named fuzz_$name." >&2
        failures+=1
    fi
done
((failures == 0))
