fn main() {
    // The library shortens its spins under this flag.
    println!("cargo::rustc-check-cfg=cfg(loom)");
    println!(r#"cargo::rustc-check-cfg=cfg(feature, values("cli", "json"))"#);
    println!("cargo::rustc-cfg=loom");
}
