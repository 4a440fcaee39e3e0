//! The C library, as `make install` leaves it.

use crate::common::Scene;
use crate::common::bindings::{C, blocks, have, make, source, succeed};

#[test]
fn the_calls_keep_the_promises_of_the_header() {
    let home = Scene::new();
    let Some(c) = C::install(&home) else { return };
    let program = c.compile("bindings/c/tests/cases.c");
    let cases = succeed(&mut home.program(&program));
    assert!(cases.contains("children_and_threads_count\n"));
    for case in cases.lines() {
        let scene = Scene::new();
        succeed(scene.program(&program).arg(case));
        if case == "children_and_threads_count" {
            assert_eq!(*anonlock::Mutex::<u64>::open(&scene.lock).unwrap().lock().unwrap(), 45_000);
        }
    }
}

#[test]
fn the_header_serves_c_plus_plus() {
    let scene = Scene::new();
    let Some(c) = C::install(&scene).filter(|_| have(&["c++"])) else { return };
    let program = "#include <anonlock.h>\nint main() { return anonlock_lock(nullptr) != EINVAL; }";
    std::fs::write(scene.path("main.cpp"), program).unwrap();
    succeed(&mut c.shell(
        "c++ -Wall -Wextra -pedantic -Werror main.cpp $(pkg-config --cflags --libs anonlock)
        LD_LIBRARY_PATH=.local/lib ./a.out",
    ));
}

#[test]
fn the_static_library_links_beside_another_that_is_written_in_rust() {
    let scene = Scene::new();
    let Some(c) = C::install(&scene).filter(|_| have(&["nm", "rustc"])) else { return };
    let other = r#"#[unsafe(no_mangle)]
        extern "C" fn other() -> bool { std::panic::catch_unwind(|| panic!()).is_err() }"#;
    let program = r#"#include <anonlock.h>
        _Bool other(void);
        int main(void) {
            anonlock_t *lock;
            return anonlock_open("lock", &lock) || anonlock_lock(lock) || !other();
        }"#;
    std::fs::write(scene.path("other.rs"), other).unwrap();
    std::fs::write(scene.path("main.c"), program).unwrap();
    // With LTO it has its own copy of Rust's runtime, as a library from another compiler has.
    succeed(scene.program("rustc").args(["--crate-type=staticlib", "-Clto", "other.rs"]));
    let exported = succeed(&mut c.shell(
        r#"ours=.local/lib/libanonlock.a
        for both in "$ours libother.a" "libother.a $ours"; do
            cc $(pkg-config --cflags anonlock) main.c $both -lpthread -ldl -lm
            ./a.out || exit
            rm lock
        done
        nm --extern-only --defined-only --portability $ours | grep -v ':$'"#,
    ));
    assert!(exported.lines().all(|line| line.starts_with("anonlock_")), "{exported}");
}

#[test]
fn unloading_the_library_leaves_no_dangling_handler() {
    let scene = Scene::new();
    let Some(c) = C::install(&scene) else { return };
    let script =
        r#"cc $(pkg-config --cflags anonlock) "$0" -ldl; ./a.out .local/lib/libanonlock.so"#;
    succeed(c.shell(script).arg(source("bindings/c/tests/unload.c")));
}

#[test]
fn a_fork_handler_older_than_the_library_causes_no_deadlock_and_no_second_holder() {
    let scene = Scene::new();
    let Some(c) = C::install(&scene) else { return };
    let script = r#"cc $(pkg-config --cflags anonlock) "$0" -pthread -ldl
        ./a.out .local/lib/libanonlock.so
        # Before 2.36, glibc lets nobody register a handler while a fork is in its handlers.
        version=$(getconf GNU_LIBC_VERSION) && [ "${version##*.}" -ge 36 ] ||
            { echo "SKIPPED a late fork handler: glibc is older than 2.36" >&2; exit 0; }
        ./a.out .local/lib/libanonlock.so late"#;
    succeed(c.shell(script).arg(source("bindings/c/tests/fork_order.c")));
}

#[test]
fn a_staged_install_names_its_final_place_and_can_be_undone() {
    if !have(&["make", "readelf"]) {
        return;
    }
    let scene = Scene::new();
    let stage = format!("DESTDIR={}", scene.path("a stage").display());
    let files = || {
        succeed(scene.program("sh").args(["-c", "cd a*/opt/x; find . ! -type d | LC_ALL=C sort"]))
    };
    make(&scene, &["install", &stage, "PREFIX=/opt/x"]);
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(
        files().replace('\n', " "),
        format!(
            "./include/anonlock.h ./lib/libanonlock.a ./lib/libanonlock.so ./lib/libanonlock.so.0 \
             ./lib/libanonlock.so.{version} ./lib/pkgconfig/anonlock.pc "
        )
    );
    let lib = scene.path("a stage/opt/x/lib");
    let description = std::fs::read_to_string(lib.join("pkgconfig/anonlock.pc")).unwrap();
    assert!(description.starts_with("prefix=/opt/x\nlibdir=/opt/x/lib\n"), "{description}");
    let dynamic = succeed(scene.program("readelf").arg("-d").arg(lib.join("libanonlock.so")));
    assert!(dynamic.contains("[libanonlock.so.0]"), "{dynamic}");
    make(&scene, &["uninstall", &stage, "PREFIX=/opt/x"]);
    assert_eq!(files(), "");
}

#[test]
fn the_program_in_the_manual_works_with_either_library() {
    let scene = Scene::new();
    let Some(c) = C::install(&scene) else { return };
    std::fs::write(scene.path("counter.c"), &blocks("docs/c.md", "c")[0]).unwrap();
    let mut scripts = blocks("docs/c.md", "sh");
    scripts.retain(|script| script.contains("counter.c"));
    let outputs: String = scripts.iter().map(|script| succeed(&mut c.shell(script))).collect();
    assert_eq!(outputs, "1\n2\n");
}
