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

copy_working_tree() {
  tar -c Cargo.toml Cargo.lock README.md benches docs examples src tests | unpack "$1"
}

# Adds two dev-dependencies to the manifest on stdin: empty packages that depend on all that today's
# tests do, except this library. Cargo then gives the other crates the features that they were
# compiled with already, and does not compile them again.
with_todays_dependencies() {
  local package=$scratch/todays-dependencies
  mkdir -p "$package"/{normal,dev}/src
  # It takes two packages, since a crate may be listed in both of today's tables.
  dependencies_as_package normal '^.(target.*[.])?dependencies.$' >"$package/normal/Cargo.toml"
  dependencies_as_package dev '^.dev-dependencies.$' >"$package/dev/Cargo.toml"
  touch "$package"/{normal,dev}/src/lib.rs
  sed "/^\[dev-dependencies\]/a\\
todays-normal = { path = \"$package/normal\" }\\
todays-dev = { path = \"$package/dev\" }"
}

dependencies_as_package() {
  printf '[package]\nname = "todays-%s"\nedition = "2024"\n\n[dependencies]\n' "$1"
  awk -v wanted="$2" '
    /^\[/ { is_wanted = $0 ~ wanted; next }
    is_wanted && $1 != "taskwright" { sub(/, optional = true/, ""); print }' Cargo.toml
}
