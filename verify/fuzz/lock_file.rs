//! Gives any bytes to `inspect`, `open` and `lock` as an idle file. Run it with `scripts/fuzz`.

#![no_main]

#[path = "../../tests/common/survival.rs"]
mod survival;

/// No mutation would find the checksum, and so none would reach another shape.
fn mend_header(header: &mut [u8; 64]) {
    // At most 64 KiB of data, to stay quick.
    header[26..28].fill(0);
    let checksum = header[..56].iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    header[56..].copy_from_slice(&checksum.to_le_bytes());
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let path = std::env::temp_dir().join(format!("anonlock-fuzz.{}", std::process::id()));
    let mut bytes = input.to_vec();
    if let Some(header) = bytes.first_chunk_mut().filter(|header| header[56] != 0) {
        mend_header(header);
    }
    survival::recovers(&path, &bytes);
});
