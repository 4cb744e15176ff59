# Sourced by the scripts that run several checks. `step COMMAND..` runs one, and prints its time.
step() {
  printf '\n== %s\n' "$*"
  local began=$SECONDS
  "$@"
  printf '== took %d s, %d s so far: %s\n' $((SECONDS - began)) "$SECONDS" "$*"
}
