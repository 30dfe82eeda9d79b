//! The container's mounts that contain one directory or are inside it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Mount {
    /// Whether the mount is the container's own disk, as opposed to a volume.
    pub is_own: bool,
    /// Whether scans skip the mount, because it is read-only or because another container lists it.
    pub is_left_out: bool,
    /// Whether the mount is a tmpfs, whose files are lost when the container stops.
    pub is_in_memory: bool,
    pub is_overlay: bool,
}

/// Mounts by their paths relative to the directory. The mount that contains the directory itself has the empty path.
pub type Mounts = BTreeMap<PathBuf, Mount>;

/// `table` is the content of `/proc/self/mountinfo`, in which a mount comes after any mount that it hides. `root` is
/// the container's root directory.
pub fn read(table: &[u8], root: &Path, directory: &Path, left_out: &[PathBuf]) -> Mounts {
    let mut mounts = Mounts::from([(PathBuf::new(), Mount { is_own: true, ..Mount::default() })]);
    for line in table.split(|byte| *byte == b'\n') {
        let fields: Vec<_> = line.split(|byte| *byte == b' ').collect();
        let kind = fields.iter().skip_while(|field| **field != b"-").nth(1);
        let (Some(target), Some(options), Some(kind)) = (fields.get(4), fields.get(5), kind) else {
            continue;
        };
        let target = unescape(target);
        let place =
            if directory.starts_with(&target) { Ok(Path::new("")) } else { target.strip_prefix(directory) };
        let Ok(place) = place else { continue };
        let is_own = root.starts_with(&target);
        let mount = Mount {
            is_own,
            is_left_out: options.starts_with(b"ro") || left_out.contains(&target),
            is_in_memory: *kind == b"tmpfs" && !is_own,
            is_overlay: *kind == b"overlay",
        };
        mounts.insert(place.into(), mount);
    }
    mounts
}

/// The kernel writes a space as `\040`.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.extend(str::from_utf8(digits).ok().and_then(|digits| u8::from_str_radix(digits, 8).ok()));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

#[test]
fn mounts_above_and_inside_the_directory_count() {
    let table = b"1 0 0:1 / / rw - overlay overlay rw\n2 1 0:2 / /proc rw - proc proc rw\n\
                  3 1 0:3 / /app/in\\040memory rw shared:1 - tmpfs tmpfs rw\n4 1 0:4 /x /app/data ro,relatime - ext4 /dev/a rw\n\
                  5 1 0:5 / /application rw - ext4 /dev/a rw\n6 1 0:6 / /app/shared rw - nfs host:/ rw\n";
    let of = |directory: &str| read(table, "/".as_ref(), directory.as_ref(), &["/app/shared".into()]);
    let (volume, left_out) = (Mount::default(), Mount { is_left_out: true, ..Mount::default() });
    let expected = [
        ("", Mount { is_own: true, is_overlay: true, ..volume }),
        ("in memory", Mount { is_in_memory: true, ..volume }),
        ("data", left_out),
        ("shared", left_out),
    ];
    assert_eq!(of("/app"), expected.map(|(path, mount)| (path.into(), mount)).into());
    assert_eq!(of("/app/shared/deep"), [("".into(), left_out)].into());
}
