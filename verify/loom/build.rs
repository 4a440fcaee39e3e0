fn main() {
    // The library shortens its spins under this flag.
    println!("cargo::rustc-check-cfg=cfg(loom)");
    println!("cargo::rustc-cfg=loom");
}
