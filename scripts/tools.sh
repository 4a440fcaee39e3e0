# shellcheck shell=bash
# Sourced, from the top of the checkout, by the scripts that need more than the installed Rust.
# What they lack is put in target/tools, or installed from Debian's packages.

declare -r tools=$PWD/target/tools
oldest_rust=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
declare -r oldest_rust

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Makes cargo's release builds under the working directory unoptimized, for a check of how a package
# installs. The optimized builds are checked as scripts/package makes them.
build_unoptimized() {
    mkdir .cargo tmp
    printf '[profile.%s]\nopt-level = 0\ncodegen-units = 16\n' {release,bindings}{,'.package."*"'} \
        > .cargo/config.toml
    # pip builds in a temporary directory.
    export TMPDIR=$PWD/tmp CARGO_PROFILE_RELEASE_LTO=off
}

# runs_a_job ANONLOCK
runs_a_job() {
    [[ $("$1" run -- "$1" dump --json) == *'"holding"'* ]] || fail "$1 does not hold the lock"
}

# Two scripts that call this take turns, since apt would fail the second.
need_debian() (
    exec 9< scripts/tools.sh && flock 9
    (($(dpkg-query -s "$@" 2> /dev/null | grep -c ' ok installed$') < $#)) || return 0
    ((EUID == 0)) || fail "this needs Debian's packages. As root: apt-get install $*"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" > /dev/null 9<&-
)

# Give fixed versions, so that a new release of a tool cannot fail an unrelated change.
need_pypi() {
    [[ -x $tools/bin/pip ]] || python3 -m venv "$tools"
    "$tools/bin/pip" install --quiet --disable-pip-version-check "$@"
}

# need_conda NAME [OPTION]... PACKAGE...: installs from conda-forge into $tools/NAME.
need_conda() {
    local -r prefix=$tools/$1
    [[ ! -e $prefix/installed ]] || return 0
    rm -rf "$prefix"
    micromamba create --quiet --yes --prefix "$prefix" --override-channels -c conda-forge "${@:2}"
    touch "$prefix/installed"
}

# use_conda_rust REMEDY: makes `cargo` conda-forge's build of the oldest Rust that we support.
use_conda_rust() {
    command -v micromamba > /dev/null || fail "first run: $1"
    # Its dependencies are a C compiler, which the machine already has.
    need_conda "rust-$oldest_rust" --no-deps \
        {rust,rust-src,rust-std-{x86_64,aarch64}-unknown-linux-gnu}"=$oldest_rust"
    PATH=$tools/rust-$oldest_rust/bin:$PATH
}

use_oldest_rust() {
    if [[ $(rustup toolchain list 2> /dev/null) =~ (^|$'\n')("$oldest_rust"[^ $'\n']*) ]]; then
        export RUSTUP_TOOLCHAIN=${BASH_REMATCH[2]}
    else
        use_conda_rust "rustup toolchain install $oldest_rust"
    fi
}

# Prints those of its arguments for which `rustc` has no standard library.
missing_targets() {
    local target
    for target in "$@"; do
        compgen -G "$(rustc --print target-libdir --target "$target")/libcore-*.rlib" > /dev/null ||
            echo "$target"
    done
}

# conda-forge has no standard library for musl, so this compiles one and puts it where rustup would.
compile_std() {
    local -r work=$tools/std sysroot=$(rustc --print sysroot)
    RUSTC_BOOTSTRAP=1 RUSTFLAGS='-Zforce-unstable-if-unmarked -Cembed-bitcode=yes' \
        cargo build --quiet --release --locked --features backtrace --target-dir "$work" \
        -Zprofile-rustflags --config 'profile.release.package.panic_abort.rustflags=["-Cpanic=abort"]' \
        --manifest-path "$sysroot/lib/rustlib/src/rust/library/sysroot/Cargo.toml" "${@/#/--target=}"
    local target
    for target in "$@"; do
        mkdir -p "$work/$target/installed/lib"
        mv "$work/$target"/release/deps/*.rlib "$work/$target/installed/lib"
        mv -T "$work/$target/installed" "$sysroot/lib/rustlib/$target"
    done
    rm -rf "$work"
}

# use_targets TARGET...: makes `cargo zigbuild` and `maturin` work for these. Zig is the linker, and
# brings musl and old versions of glibc. The installed Rust is used if it has all the targets.
use_targets() {
    need_pypi maturin==1.16.0 cargo-zigbuild==0.24.1 ziglang==0.14.1
    PATH=$tools/bin:$PATH
    local -a missing
    mapfile -t missing < <(missing_targets "$@")
    if ((${#missing[@]} > 0)); then
        use_conda_rust "rustup target add ${missing[*]}"
        mapfile -t missing < <(missing_targets "$@")
        ((${#missing[@]} == 0)) || compile_std "${missing[@]}"
    fi
    # With either Rust, musl's start-up code comes from Zig, like the rest of it.
    export CARGO_TARGET_{X86_64,AARCH64}_UNKNOWN_LINUX_MUSL_RUSTFLAGS=-Clink-self-contained=no
    export CARGO_TARGET_DIR=$PWD/target/cross
}

# beside_todays_build DIRECTORY [FILTER]: runs the tests of verify/compat. DIRECTORY has the other
# build's anonlock and compat_peer.
beside_todays_build() {
    local -r target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
    cargo build --quiet --locked --bin anonlock --example compat_peer
    install -D -t "$target/todays-build" "$target"/debug/{anonlock,examples/compat_peer}
    ONE_BUILD=$1 OTHER_BUILD=$target/todays-build cargo test --quiet --locked --test compat -- "${@:2}"
}
