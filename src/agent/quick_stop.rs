//! `--quick-stop`: a copy of one of the runtime's classes, with one constant changed.
//!
//! COMPSs 3.x stops its Python workers one after another, and each stop waits for that worker's next liveness check.
//! `MirrorMonitor.MONITORING_PERIOD` is the time between two checks. The patched copy goes into a directory that comes
//! first on the workers' class path, so no file of the image changes.

use std::fs::{self, File};
use std::io::Read;

use anyhow::{Context, Result, bail, ensure};

use super::layout::Layout;
use crate::protocol::CLASSES_DIR;

/// In the order of a worker's class path.
const JARS: [&str; 2] = [
    "/opt/COMPSs/Runtime/compss-engine.jar",
    "/opt/COMPSs/Runtime/adaptors/nio/worker/compss-adaptors-nio-worker.jar",
];
const CLASS: &str = "es/bsc/compss/executor/external/piped/MirrorMonitor.class";
const FIELD: &[u8] = b"MONITORING_PERIOD";
/// In milliseconds.
const USUAL_PERIOD: i64 = 5000;
const QUICK_PERIOD: i64 = 250;

/// The changed class, or why the runtime is not as expected.
pub fn changed_class(layout: &Layout) -> Result<Vec<u8>> {
    let read = |jar: &&str| {
        let (mut jar, mut class) = (zip::ZipArchive::new(File::open(layout.at(jar)).ok()?).ok()?, Vec::new());
        jar.by_name(CLASS).ok()?.read_to_end(&mut class).ok()?;
        Some(class)
    };
    shorten_period(JARS.iter().find_map(read).context("it has no class MirrorMonitor")?)
}

pub fn install(layout: &Layout) -> Result<()> {
    let (class, file) = (changed_class(layout)?, layout.at(CLASSES_DIR).join(CLASS));
    file.parent().map(fs::create_dir_all).transpose()?;
    Ok(fs::write(file, class)?)
}

/// Patches the period in the class's constant pool. The compiler stores each distinct `long` there once, and the
/// bytecode refers to that entry.
fn shorten_period(mut class: Vec<u8>) -> Result<Vec<u8>> {
    const UTF8: u8 = 1;
    const LONG: u8 = 5;
    const DOUBLE: u8 = 6;
    let unknown = || "its class MirrorMonitor has an unknown format";
    let number_at = |at: usize| class.get(at..at + 2).map(|it| usize::from(it[0]) << 8 | usize::from(it[1]));
    ensure!(class.starts_with(b"\xca\xfe\xba\xbe"), unknown());
    let (mut slots, mut at) = (number_at(8).with_context(unknown)?, 10);
    let (mut periods, mut has_field) = (Vec::new(), false);
    while slots > 1 {
        let tag = *class.get(at).with_context(unknown)?;
        let length = match tag {
            UTF8 => 2 + number_at(at + 1).with_context(unknown)?,
            7 | 8 | 16 | 19 | 20 => 2,
            15 => 3,
            3 | 4 | 9..=12 | 17 | 18 => 4,
            LONG | DOUBLE => 8,
            _ => bail!(unknown()),
        };
        let body = class.get(at + 1..=at + length).with_context(unknown)?;
        has_field |= tag == UTF8 && &body[2..] == FIELD;
        periods.extend((tag == LONG && body == USUAL_PERIOD.to_be_bytes()).then_some(at + 1));
        (at, slots) = (at + 1 + length, slots - if matches!(tag, LONG | DOUBLE) { 2 } else { 1 });
    }
    let ([period], true) = (&periods[..], has_field) else {
        bail!("its MirrorMonitor.MONITORING_PERIOD is not the expected {USUAL_PERIOD} ms");
    };
    class[*period..][..8].copy_from_slice(&QUICK_PERIOD.to_be_bytes());
    Ok(class)
}

#[test]
fn only_the_one_expected_constant_is_changed() {
    let long = |value: i64| [&[5][..], &value.to_be_bytes()].concat();
    let text = |bytes: &[u8]| [&[1, 0, bytes.len() as u8][..], bytes].concat();
    // The same bytes also appear inside a string and after the pool, where they must be left alone.
    let class = |field: &[u8], period: i64| {
        let pool = [text(field), text(&long(5000)), long(period), long(7), vec![7, 0, 1]].concat();
        [&b"\xca\xfe\xba\xbe\0\0\0\x34\0\x08"[..], &pool, &long(5000)].concat()
    };
    assert_eq!(shorten_period(class(FIELD, 5000)).unwrap(), class(FIELD, QUICK_PERIOD));
    for odd in [class(FIELD, 1000), class(b"TIMEOUT", 5000), class(FIELD, 7)] {
        assert!(shorten_period(odd).unwrap_err().to_string().contains("not the expected"));
    }
    assert!((0..60).all(|length| shorten_period(class(FIELD, 5000)[..length].into()).is_err()));
}
