#!/usr/bin/env bash
# Starts Redis on loopback and two workers, kills one with SIGKILL, and checks that every job is
# still completed, and that the survivor's metrics add up. Needs redis-server and redis-cli.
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
"$program" "$url" work doomed >/dev/null &
doomed=$!
"$program" "$url" work survivor >"$scratch/survivor" &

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

metrics_port=$(sed -n 's|^metrics at http://127\.0\.0\.1:\([0-9]*\)/metrics$|\1|p' "$scratch/survivor")
[ -n "$metrics_port" ] || { echo "the survivor printed no address" >&2; exit 1; }
scrape() {
  { printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3 && cat <&3 >"$scratch/metrics"; } \
    3<>"/dev/tcp/127.0.0.1/$metrics_port"
}
# The value of the series with this name and, if one is given, this label.
value() { sed -n "s/^$1{.*${2:-}.*} //p" "$scratch/metrics"; }
ours() { value "more_executors_$1" "${2:+type=\"$2\"}"; }
expect() { test "${@:2}" 2>/dev/null || wrong+="expected that $1: ${*:2}"$'\n'; }
# Tried repeatedly: the series agree only in a scrape that no job overlaps.
for _ in $(seq 50); do
  scrape
  wrong=
  tasks=$(value tasks_total 'status="Ok"')
  retries=$(ours retry_total)
  timeouts=$(ours timeout_total)
  expect "apalis counts each finished job" "$tasks" -ge "$(redis scard finished:survivor)"
  expect "apalis times each job" "$(value task_duration_seconds_count 'status="Ok"')" -eq "$tasks"
  expect "we count the same jobs" "$(ours future_total throttle)" -eq "$tasks"
  expect "no job fails for good" "$(ours future_error_total throttle)" -eq 0
  expect "each attempt has a deadline" "$(ours future_total timeout)" -eq $((tasks + retries))
  expect "each failed attempt is retried" "$(ours future_error_total timeout)" -eq "$retries"
  expect "some attempts time out" "$timeouts" -gt 0
  expect "others fail at once" "$retries" -gt "$timeouts"
  expect "nothing is in progress" "$(ours future_inprogress throttle)" -eq 0
  expect "nothing is queued" "$(ours throttle_queue)" -eq 0
  if [ -z "$wrong" ]; then break; fi
  sleep 0.1
done
[ -z "$wrong" ] || { cat "$scratch/metrics" - <<<"$wrong" >&2; exit 1; }
echo "the survivor's metrics add up: $tasks jobs, $retries retries, $timeouts timeouts"
