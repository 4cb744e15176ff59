# Sourced by the checks that build another version of the tests or of a dependency. Gives them a
# `$scratch` folder, and a target folder of their own, so that nothing they build takes the place
# of today's programs. That folder starts with a copy of what is compiled already.
usual_target=${CARGO_TARGET_DIR:-$PWD/target}
mkdir -p "$usual_target"
scratch=$(mktemp -d)
CARGO_TARGET_DIR=$(mktemp -d "$(realpath "$usual_target")/scratch.XXXXXX")
trap 'rm -rf "$scratch" "$CARGO_TARGET_DIR"' EXIT
export CARGO_TARGET_DIR CARGO_INCREMENTAL=0

mkdir "$CARGO_TARGET_DIR/debug"
for compiled in "$usual_target"/debug/{.fingerprint,build,deps}; do
  if [ -d "$compiled" ]; then cp -a "$compiled" "$CARGO_TARGET_DIR/debug"; fi
done

# Unpacks the archive on stdin into a new folder. Its files get today's date, or cargo would take
# what it has compiled under the same name for up to date.
unpack() {
  mkdir "$1"
  tar -x --touch -C "$1"
}
