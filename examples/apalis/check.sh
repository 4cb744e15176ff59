#!/usr/bin/env bash
# Starts Redis on loopback and two workers, kills one with SIGKILL, and checks that every job is
# still completed. Needs redis-server and redis-cli.
set -euo pipefail
cd "$(dirname "$0")"

jobs=100
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/../../target}
cargo build --locked --quiet
program=$CARGO_TARGET_DIR/debug/taskwright-on-apalis

scratch=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT

wait_until() {
  for _ in $(seq 1200); do
    if "$@"; then return; fi
    sleep 0.05
  done
  echo "gave up waiting for: $*" >&2
  exit 1
}

# Asked through its own socket file, so that another server on the port is never mistaken for it.
redis() { redis-cli -s "$scratch/socket" "$@"; }
is_up_or_gone() { [ -S "$scratch/socket" ] || ! kill -0 "$server" 2>/dev/null; }
for _ in 1 2 3 4 5; do
  port=$((20000 + RANDOM % 10000))
  redis-server --bind 127.0.0.1 --port "$port" --unixsocket "$scratch/socket" --dir "$scratch" \
    --save '' >"$scratch/log" &
  server=$!
  wait_until is_up_or_gone
  if [ -S "$scratch/socket" ]; then break; fi
done
redis ping >/dev/null || { cat "$scratch/log"; exit 1; }
url=redis://127.0.0.1:$port

"$program" "$url" push "$jobs"
"$program" "$url" work doomed &
doomed=$!
"$program" "$url" work survivor &

at_least() { [ "$(redis "${@:2}")" -ge "$1" ]; }
wait_until at_least 8 scard finished:doomed
# Killing it between jobs would show nothing.
is_frozen_mid_job() {
  kill -STOP "$doomed"
  interrupted=$(redis sdiffstore interrupted started:doomed finished:doomed)
  [ "$interrupted" -gt 0 ] || ! kill -CONT "$doomed"
}
wait_until is_frozen_mid_job
kill -KILL "$doomed"
wait "$doomed" 2>/dev/null || true

wait_until at_least "$jobs" hlen squares
for job in $(seq 0 $((jobs - 1))); do
  [ "$(redis hget squares "$job")" = $((job * job)) ] || { echo "job $job is wrong" >&2; exit 1; }
done
echo "all $jobs jobs completed, $interrupted of them after their worker was killed"
